//! Shows on a terminal what a long statement is doing.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bonsai_datafusion::internal::Progress;

const FIRST_WAIT: Duration = Duration::from_millis(500);
const LATER_WAITS: Duration = Duration::from_millis(100);
/// A line that wraps cannot be erased.
const MOST_CHARACTERS: usize = 60;

static IS_SHOWN: AtomicBool = AtomicBool::new(false);

/// What to write to standard error before anything else.
pub fn erasure() -> &'static str {
    if IS_SHOWN.swap(false, Ordering::Relaxed) { "\r\x1b[K" } else { "" }
}

/// It has a thread of its own, since a statement may keep the others busy. Dropping it erases it.
pub struct StatusLine {
    stop: Sender<()>,
    painter: Option<JoinHandle<()>>,
}

impl StatusLine {
    /// `None` unless standard error is a terminal.
    pub fn start(progress: &Arc<Progress>) -> Option<Self> {
        (io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb"))
            .then_some(())?;
        let ((stop, stopped), progress, start) = (channel(), Arc::clone(progress), Instant::now());
        let paint = move || {
            let mut wait = FIRST_WAIT;
            while stopped.recv_timeout(std::mem::replace(&mut wait, LATER_WAITS))
                == Err(RecvTimeoutError::Timeout)
            {
                let step = progress.current().unwrap_or_else(|| "Running".into());
                let step: String =
                    step.chars().filter(|character| !character.is_control()).take(MOST_CHARACTERS).collect();
                let _ = write!(io::stderr(), "{}{step} ({:.1} s)", erasure(), start.elapsed().as_secs_f64());
                IS_SHOWN.store(true, Ordering::Relaxed);
            }
            let _ = write!(io::stderr(), "{}", erasure());
        };
        Some(Self { stop, painter: Some(std::thread::Builder::new().spawn(paint).ok()?) })
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let _ = self.painter.take().map(JoinHandle::join);
    }
}
