//! Runs statements from arguments, files and standard input, and stops at the first error.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::PathBuf;

use datafusion::common::Result;

use crate::output::{is_closed_pipe, note};
use crate::shell::Shell;
use crate::statements::split;
use bonsai_files::internal::Decoded;

#[derive(Debug, Clone)]
pub enum Script {
    Text(String),
    File(PathBuf),
}

pub async fn run_all(shell: &Shell, scripts: &[Script]) -> Result<()> {
    for script in scripts {
        match script {
            Script::Text(text) => run(shell, text.as_bytes(), "the command").await?,
            Script::File(path) => {
                let name = path.display().to_string();
                let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
                run(shell, BufReader::new(file), &name).await?;
            }
        }
    }
    Ok(())
}

/// Runs each statement as soon as it ends, so that another program can converse through pipes.
pub async fn run(shell: &Shell, input: impl BufRead, name: &str) -> Result<()> {
    let (mut input, mut pending) = (Decoded::new(input, None), String::new());
    let mut first_line = 1;
    for number in 1.. {
        let mut line = String::new();
        let ended = input
            .read_line(&mut line)
            .map_err(|error| unreadable(&format!("line {number} of {name}"), &error))?
            == 0;
        pending += &line;
        if ended || line.contains(';') {
            let found = split(&pending);
            for statement in found.statements.into_iter().chain(found.unfinished.filter(|_| ended)) {
                let outcome = shell.execute(statement).await;
                let before = &pending[..statement.trim_start().as_ptr().addr() - pending.as_ptr().addr()];
                let line = first_line + before.matches('\n').count();
                // DataFusion counts lines from the statement's start.
                if line > 1 && outcome.as_ref().is_err_and(|error| !is_closed_pipe(error)) {
                    note(format_args!("In the statement from line {line} of {name}:"));
                }
                outcome?;
            }
            let rest = found.unfinished.unwrap_or_default().to_owned();
            first_line += pending.matches('\n').count() - rest.matches('\n').count();
            pending = rest;
        }
        if ended {
            break;
        }
    }
    Ok(())
}

fn unreadable(name: &str, error: &io::Error) -> io::Error {
    io::Error::other(format!("cannot read {name}: {error}"))
}
