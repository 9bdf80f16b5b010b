//! The command line: one file a subcommand.
//!
//! Results go to stdout and everything else to stderr. The exit code is 0 for success, 1 for failure and 2 for
//! a mistake in usage.

mod admin;
mod check;
mod explain;
mod failure;
mod import;
mod input;
mod logging;
mod options;
mod plan;
mod ready;
mod route;
mod serve;
mod status;
mod table;
mod wait;

use std::{
    env,
    io::{self, Write},
    process::ExitCode,
};

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand, parser::ValueSource};

use self::failure::Failure;

const EXAMPLES: &str = "\
Examples:
  mcring --server cache-1.example --server cache-2.example=2
  mcring --config mcring.toml
  mcring check mcring.toml
  mcring route --config mcring.toml user:42
  mcring plan mcring.toml bigger.toml
  mcring import nutcracker.yml > mcring.toml
  mcring status --watch
  mcring explain user:42
  mcring wait --timeout 30m

To reload, save the file. A command's flags go after the command.";

/// A sharding memcached proxy. With no command, it serves.
#[derive(Parser)]
#[command(name = "mcring", version, args_conflicts_with_subcommands = true, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serving: options::Serving,
    #[command(flatten)]
    logging: logging::Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Validate a file, print each server's share of the keys, and warn of traps
    Check(check::Check),
    /// Print the servers that keys belong to
    Route(route::Route),
    /// Show which keys an edit would move
    Plan(plan::Plan),
    /// Convert twemproxy's or mcrouter's configuration to TOML
    Import(import::Import),
    /// Show how a running proxy and its servers are doing
    Status(status::Status),
    /// Show where a running proxy sends a key now, and why
    Explain(explain::Explain),
    /// Wait until a running proxy has the saved file in force, and no keys are being moved or copied
    Wait(wait::Wait),
    /// Exit with 0 if a running proxy is ready, and with 1 if not
    Ready(ready::Ready),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(mcring completions bash)")]
    Completions { shell: clap_complete::Shell },
}

/// Runs the `mcring` command with this process's arguments and environment, and returns its exit code.
pub fn run_command_line() -> ExitCode {
    let parsed = command()
        .try_get_matches()
        .and_then(|matches| Ok((Cli::from_arg_matches(&matches)?, matches)));
    let (cli, matches) = match parsed {
        Ok(parsed) => parsed,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    match run(cli, &matches) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all that it wants.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            ExitCode::SUCCESS
        }
        Err(failure) => {
            logging::report(&failure);
            ExitCode::from(if matches!(failure, Failure::Usage(_)) { 2 } else { 1 })
        }
    }
}

fn run(cli: Cli, matches: &ArgMatches) -> Result<(), Failure> {
    match cli.command {
        None => {
            cli.logging.start();
            let (config, file) = cli.serving.resolve(matches)?;
            serve::run(config, file)
        }
        Some(Command::Check(check)) => {
            let source = matches.subcommand().and_then(|(_, own)| own.value_source("config"));
            check.run(source == Some(ValueSource::CommandLine))
        }
        Some(Command::Route(route)) => route.run(),
        Some(Command::Plan(plan)) => plan.run(),
        Some(Command::Import(import)) => import.run(),
        Some(Command::Status(status)) => status.run(),
        Some(Command::Explain(explain)) => explain.run(),
        Some(Command::Wait(wait)) => wait.run(),
        Some(Command::Ready(ready)) => ready.run(),
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command(), "mcring", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// The arguments' definition. A variable that is set to nothing, as templates often leave one, counts as unset.
fn command() -> clap::Command {
    fn without_empty_variables(command: clap::Command) -> clap::Command {
        command.mut_args(|arg| match arg.get_env().and_then(env::var_os) {
            Some(value) if value.is_empty() => arg.env(None),
            _ => arg,
        })
    }
    without_empty_variables(Cli::command()).mut_subcommands(without_empty_variables)
}
