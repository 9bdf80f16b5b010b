//! The `mcring` command.

fn main() -> std::process::ExitCode {
    mcring::run_command_line()
}
