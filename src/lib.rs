//! A sharding memcached proxy.

/// Runs the `mcring` command with this process's arguments.
pub fn run_command_line() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
