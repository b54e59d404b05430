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

use bonsai_datafusion::internal::{address_space_limit, new_runtime, new_thread};
use datafusion::common::{DataFusionError, Result};

use arguments::{Arguments, Role};
use shell::Shell;

extern "C" fn tune_allocator() {
    allocator::tune(address_space_limit().is_some());
}

/// Rust allocates before `main`, and mimalloc sets its addresses aside then.
#[cfg(target_os = "linux")]
#[used]
// SAFETY: the loader calls each function in this section, and this one needs nothing of Rust's runtime.
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = tune_allocator;

fn main() -> ExitCode {
    #[cfg(not(target_os = "linux"))]
    tune_allocator();
    let arguments = Arguments::from_command_line();
    if arguments.memory_limit.is_some() {
        allocator::be_thrifty();
    }
    let shell = new_thread(move || run(&arguments));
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
    let runtime = new_runtime()?;
    let mut resources = bonsai_files::internal::resources();
    if let Some(limit) = arguments.memory_limit {
        resources = resources.with_memory_limit(limit.bytes, 1.0);
    }
    if let Some(Role::Worker { listen, tls_cert, tls_key, tls_ca }) = &arguments.role {
        let announce = |address| output::note(format_args!("Listening on {address}"));
        let identity = tls_cert.as_deref().zip(tls_key.as_deref()).map(Into::into);
        return runtime.block_on(cluster::serve(
            listen,
            (identity, tls_ca.as_deref()),
            resources.build_arc()?,
            announce,
        ));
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
