//! A folder of files, in which the shell runs. It is the home folder too.

use std::process::Command;

use tempfile::TempDir;

use crate::{BINARY, Finished};

pub struct Folder(pub TempDir);

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    pub fn shell(&self, arguments: &[&str]) -> Finished {
        let mut shell = Command::new(BINARY);
        shell.current_dir(&self.0).env("HOME", self.0.path()).args(arguments).output().unwrap().into()
    }

    /// The rows of the last statement, with a space between them, and all the notes.
    #[track_caller]
    pub fn noted(&self, sql: &str) -> (String, String) {
        let (before, last) = sql.rsplit_once("; ").unwrap_or(("", sql));
        let finished =
            self.shell(&["-q", "--format", "csv", "-c", &format!("{before}; SELECT 'rows:' AS m; {last}")]);
        assert_eq!(finished.status, Some(0), "{sql}: {}", finished.err);
        let rows = finished.out.split_once("rows:\n").unwrap().1.lines().skip(1);
        (Vec::from_iter(rows).join(" "), finished.err)
    }

    /// Those of a statement that gives no note.
    #[track_caller]
    pub fn rows(&self, sql: &str) -> String {
        let (rows, notes) = self.noted(sql);
        assert_eq!(notes, "", "{sql}");
        rows
    }

    #[track_caller]
    pub fn expect(&self, sql: &str, rows: &str, note: &str) {
        let (got, notes) = self.noted(sql);
        assert!(
            got == rows && notes.contains(note) && notes.is_empty() == note.is_empty(),
            "{sql}\n{got}\n{rows}\n{notes}"
        );
    }

    #[track_caller]
    pub fn refuses(&self, sql: &str, cause: &str) {
        let finished = self.shell(&["-q", "-c", sql]);
        assert!(
            finished.status == Some(1) && finished.err.contains(cause),
            "{sql}\n{}{}",
            finished.out,
            finished.err
        );
    }
}
