//! `bonsai`: a SQL shell for DataFusion with Bonsai.

mod allocator;
mod arguments;
mod output;
mod prompt;
mod script;
mod shell;
mod statements;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use datafusion::common::{DataFusionError, Result};

use arguments::Arguments;
use shell::Shell;

/// As much as the main thread has, since planning recurses.
const STACK_BYTES: usize = 8 << 20;

fn main() -> ExitCode {
    allocator::keep_freed_memory();
    match run(&Arguments::from_command_line()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<(), DataFusionError> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let shell = Shell::new(arguments)?;
    let outcome = if !arguments.scripts.is_empty() {
        runtime.block_on(script::run_all(&shell, &arguments.scripts))
    } else if io::stdin().is_terminal() {
        prompt::run(&shell, &runtime)
    } else {
        runtime.block_on(script::run(&shell, io::stdin().lock(), "standard input"))
    };
    // A cancelled query may still be winding down.
    runtime.shutdown_background();
    outcome
}
