//! `bonsai`: a SQL shell for DataFusion with Bonsai.

mod allocator;
mod arguments;
mod cluster;
mod output;
mod progress;
mod prompt;
mod script;
mod shell;
mod statements;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::thread::JoinHandle;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;

use arguments::{Arguments, Role};
use shell::Shell;

/// DataFusion recurses on a query's expressions, by about a kilobyte for each term of a chain of
/// ORs. Only the pages that are used take memory.
const STACK_BYTES: usize = 256 << 20;

fn main() -> ExitCode {
    allocator::keep_freed_memory();
    let arguments = Arguments::from_command_line();
    let shell = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || run(&arguments));
    let finish = |shell: JoinHandle<_>| shell.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    match shell.map_err(DataFusionError::from).and_then(finish) {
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
    let mut resources = RuntimeEnvBuilder::new();
    if let Some(bytes) = arguments.memory_limit {
        resources = resources.with_memory_limit(bytes, 1.0);
    }
    if let Some(Role::Worker { listen }) = &arguments.role {
        let announce = |address| output::note(format_args!("Listening on {address}"));
        return runtime.block_on(cluster::serve(listen, resources.build_arc()?, announce));
    }
    let shell = Shell::new(arguments, resources.build_arc()?)?;
    let outcome = if !arguments.scripts.is_empty() {
        runtime.block_on(script::run_all(&shell, &arguments.scripts))
    } else if io::stdin().is_terminal() {
        prompt::run(&shell, &runtime)
    } else {
        runtime.block_on(script::run(&shell, io::stdin().lock(), "standard input"))
    };
    // A cancelled query may still be winding down. One on workers would report a shutdown as a panic.
    if arguments.workers.is_empty() {
        runtime.shutdown_background()
    } else {
        std::mem::forget(runtime)
    }
    outcome
}
