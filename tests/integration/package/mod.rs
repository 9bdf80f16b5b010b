//! What is shipped beside the program, and installing it with cargo. `docker::packages` installs the
//! archive and the Debian package.

mod cargo_install;
mod dashboard;
mod man_page;
