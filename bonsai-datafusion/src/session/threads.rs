//! The front ends' threads, which must fit a process whose address space is limited, as by `ulimit -v`.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::runtime::{Builder, Runtime};

use crate::limits::address_space_limit;

/// DataFusion recurses on a query's expressions, by about a kilobyte for each term of a chain of
/// ORs. Only the pages that are used take memory, but all take addresses.
const MOST_STACK_BYTES: usize = 256 << 20;
const LEAST_STACK_BYTES: usize = 4 << 20;
/// Stacks take about this share of a limit.
const STACKS_SHARE: usize = 4;
const SPARE_BYTES: usize = 32 << 20;
/// Each core may be reading a file for each side of a join, beside a few threads that build trees.
const BLOCKING_PER_WORKER: usize = 2;
const SPARE_BLOCKING: usize = 2;

fn threads_for(workers: usize) -> usize {
    (1 + BLOCKING_PER_WORKER) * workers + SPARE_BLOCKING
}

/// How many workers there are room for, and the size of a stack.
fn sizes(limit: usize) -> (usize, usize) {
    let (cores, room) = (std::thread::available_parallelism().map_or(1, usize::from), limit / STACKS_SHARE);
    let workers = (1..=cores).rfind(|&workers| threads_for(workers) * LEAST_STACK_BYTES <= room).unwrap_or(1);
    (workers, (room / threads_for(workers)).clamp(LEAST_STACK_BYTES, MOST_STACK_BYTES))
}

/// Starts a thread whose stack can plan queries, or gives an error that names any limit.
pub fn new_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    start(address_space_limit().map_or(MOST_STACK_BYTES, |limit| sizes(limit).1), work)
}

fn start<T: Send + 'static>(
    stack: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    std::thread::Builder::new().stack_size(stack).spawn(work).map_err(|error| {
        let within = address_space_limit().map(|limit| format!(" within the ulimit of {} MiB", limit >> 20));
        io::Error::other(format!("cannot start a thread{}: {error}", within.unwrap_or_default()))
    })
}

/// A runtime for queries, or an error that names the limit which leaves no room for one.
pub fn new_runtime() -> io::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_stack_size(MOST_STACK_BYTES);
    let Some(limit) = address_space_limit() else { return builder.build() };

    // glibc would set aside 64 MiB for each thread, for the little that it allocates.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes only numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
    // If tokio cannot start a thread, it panics or waits for ever. So they are tried first, and then started for good.
    let (workers, mut stack) = sizes(limit);
    while let Err(error) = try_threads(threads_for(workers), stack) {
        // The host's other libraries may have taken most of the addresses.
        stack = Some(stack / 2).filter(|&half| half >= LEAST_STACK_BYTES).ok_or(error)?;
    }
    builder.thread_stack_size(stack);
    let runtime =
        builder.worker_threads(workers).thread_keep_alive(Duration::from_secs(u32::MAX.into())).build()?;
    // While none is idle, each task gets a new thread.
    let gate = Arc::new(RwLock::new(()));
    let _closed = gate.write();
    for gate in std::iter::repeat_n(Arc::clone(&gate), threads_for(workers) - workers) {
        runtime.spawn_blocking(move || drop(gate.read()));
    }
    Ok(runtime)
}

/// Starts `count` threads that all live at once, and ends them.
fn try_threads(count: usize, stack: usize) -> io::Result<()> {
    // One stack of their whole size goes first, since a thread that starts with no room beside it aborts the process.
    start(count * stack + SPARE_BYTES, || ()).map(|thread| _ = thread.join())?;
    let gate = Arc::new(RwLock::new(()));
    let closed = gate.write();
    let waiting = |gate: Arc<RwLock<()>>| start(stack, move || drop(gate.read()));
    let threads: Vec<_> = std::iter::repeat_n(Arc::clone(&gate), count).map(waiting).collect();
    drop(closed);
    // Each must have ended, and given its stack back, before the next try.
    let ended: Vec<_> = threads.into_iter().map(|thread| thread.map(|thread| _ = thread.join())).collect();
    ended.into_iter().collect()
}
