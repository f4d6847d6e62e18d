//! The `covenant` command: parse, call one crate, print.

mod admin;
mod arguments;
mod audit;
mod bitcoin_args;
mod bond;
mod cli;
mod committee;
mod consumer;
mod coordinator;
mod demo;
mod devnet;
mod escape;
mod fee_wallet;
mod key;
mod logging;
mod manual;
mod node;
mod output;
mod plan;
mod progress;
mod shutdown;
mod signer;
mod status;
mod validator;
mod values;
mod warnings;

use std::process::ExitCode;

use clap::Parser;

use crate::cli::{Cli, Command};
use crate::output::{Output, Reply, Usage};

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    // Looked for by hand, so that a call which cannot be parsed gets its error in JSON too.
    let output = Output {
        json: arguments.iter().any(|argument| argument == "--json"),
    };
    // This comes before the parser, whose errors quote what they did not understand.
    if arguments
        .iter()
        .any(|argument| values::holds_private_key(&argument.to_string_lossy()))
    {
        let message = "an argument is a private key. Give the public key where one is asked for, and a private key only in a file";
        return output.fail(&Usage(message.into()).into());
    }
    let cli = match Cli::try_parse_from(arguments) {
        Ok(cli) => cli,
        Err(error) => return output.fail_to_parse(&error),
    };
    logging::start(cli.verbose, cli.log_format);
    if let Some(path) = cli.passphrase_file {
        covenant_config::use_passphrase_file(path);
    }
    match run(cli.command, output) {
        Ok(reply) => output.succeed(&reply),
        Err(error) => output.fail(&error),
    }
}

/// Runs a command on a runtime that suits it.
fn run(command: Command, output: Output) -> anyhow::Result<Reply> {
    // Only the commands that serve many callers get a thread for each core, since threads cost
    // memory.
    let mut builder = match command {
        Command::Coordinator(_)
        | Command::Devnet(_)
        | Command::Demo(_)
        | Command::Audit(_)
        | Command::Finality(_)
        | Command::Watchtower(_) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(dispatch(command, output));
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

async fn dispatch(command: Command, output: Output) -> anyhow::Result<Reply> {
    match command {
        Command::Demo(args) => demo::run(args, output).await,
        Command::Devnet(args) => devnet::run(args, output).await,
        Command::Signer(command) => signer::run(command).await,
        Command::Coordinator(command) => coordinator::run(command).await,
        Command::Committee(command) => committee::run(command).await,
        Command::Bond(command) => Box::pin(bond::run(*command)).await,
        Command::Audit(args) => audit::run(args, output).await,
        Command::Consumer(command) => consumer::run(command).await,
        Command::Validator(command) => validator::run(command).await,
        Command::Finality(command) => node::finality(command).await,
        Command::Watchtower(command) => node::watchtower(command).await,
        Command::Plan(args) => plan::run(&args),
        Command::Eots(command) => consumer::eots(command),
        Command::Key(command) => key::run(command),
        Command::Completions { shell } => Ok(manual::completions(shell)),
        Command::Manual { dir } => manual::pages(&dir),
    }
}
