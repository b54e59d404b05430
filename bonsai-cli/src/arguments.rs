//! The command line.

use std::path::PathBuf;

use bonsai_datafusion::internal::parse_size;
use bonsai_files::internal::is_data_file;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::output::Format;
use crate::script::Script;

#[derive(Debug, Parser)]
#[command(name = "bonsai", version, about, long_about = None, args_conflicts_with_subcommands = true)]
#[command(
    after_help = "With no script and no -c, statements come from standard input, or from a prompt on a terminal."
)]
pub struct Arguments {
    /// Run the statements in these files, as -f does
    #[arg(value_name = "SCRIPT", value_parser = parse_script)]
    script: Vec<PathBuf>,

    /// Run this SQL; may be repeated
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,

    /// Run the statements in this file; may be repeated
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,

    /// How results are printed
    #[arg(long, value_enum, default_value_t = Format::Table, ignore_case = true)]
    pub format: Format,

    /// The most memory that queries and indexes may take, such as 512m or 2g
    #[arg(short, long, value_name = "SIZE", value_parser = MemoryLimit::parse, global = true)]
    pub memory_limit: Option<MemoryLimit>,

    /// The most rows that the table format shows, or inf
    #[arg(long, value_name = "ROWS", default_value = "40", value_parser = parse_rows)]
    pub maxrows: usize,

    /// Do not print progress, or the time that each statement takes
    #[arg(short, long)]
    pub quiet: bool,

    /// Run queries over Parquet files on these workers; needs a build with --features cluster
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    pub workers: Vec<String>,

    /// Use TLS to reach workers, whose certificates must be signed by one in this PEM file
    #[arg(long, value_name = "FILE", requires = "workers")]
    pub tls_ca: Option<PathBuf>,

    #[command(subcommand)]
    pub role: Option<Role>,

    /// The commands and files, in the order given.
    #[arg(skip)]
    pub scripts: Vec<Script>,
}

#[derive(Debug, Subcommand)]
pub enum Role {
    /// Serve the queries of shells that name this process in --workers; needs the same version
    Worker {
        /// Any address but loopback needs a shared secret in BONSAI_TOKEN
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7433")]
        listen: String,

        /// Take only TLS, with the certificate in this PEM file; it must name the host that --workers gives
        #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
        tls_cert: Option<PathBuf>,

        /// The certificate's private key
        #[arg(long, value_name = "FILE", requires = "tls_cert")]
        tls_key: Option<PathBuf>,

        /// The other workers' certificates must be signed by one in this file
        #[arg(long, value_name = "FILE", requires = "tls_cert")]
        tls_ca: Option<PathBuf>,
    },
}

impl Arguments {
    pub fn from_command_line() -> Self {
        let matches = Self::command().get_matches();
        let mut arguments = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let positions = |name| matches.indices_of(name).into_iter().flatten();
        let commands = positions("command").zip(arguments.command.drain(..).map(Script::Text));
        let files = positions("file")
            .zip(arguments.file.drain(..))
            .chain(positions("script").zip(arguments.script.drain(..)));
        let mut scripts =
            Vec::from_iter(commands.chain(files.map(|(position, path)| (position, Script::File(path)))));
        scripts.sort_by_key(|(position, _)| *position);
        arguments.scripts = scripts.into_iter().map(|(_, script)| script).collect();
        arguments
    }
}

#[derive(Debug, Clone, Copy)]
pub struct MemoryLimit {
    pub bytes: usize,
    pub has_unit: bool,
}

impl MemoryLimit {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(Self { bytes: parse_size(text)?, has_unit: text.contains(char::is_alphabetic) })
    }
}

fn parse_script(path: &str) -> Result<PathBuf, String> {
    match is_data_file(path) {
        true => Err(format!("it is data, and no script; to see its rows, run: bonsai -c \"FROM '{path}'\"")),
        false => Ok(path.into()),
    }
}

fn parse_rows(text: &str) -> Result<usize, String> {
    match text.to_lowercase().as_str() {
        "inf" => Ok(usize::MAX),
        number => number.parse().map_err(|_| "expected a number of rows, or inf".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units() {
        for (text, bytes) in
            [("100", 100), ("2k", 2048), ("100m", 100 << 20), ("2G", 2 << 30), ("1.5gb", 3 << 29)]
        {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "g", "-1g", "0", "2x", "nan", "1e3"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
