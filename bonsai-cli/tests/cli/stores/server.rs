//! SeaweedFS on loopback, as a server of S3's protocol.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tempfile::TempDir;

use crate::certificates::Authority;
use crate::{BINARY, Finished};

pub const SECRET: &str = "the-right-secret";
/// Anyone may read the bucket `open`.
const USERS: &str = r#"{"identities": [
    {"name": "owner", "credentials": [{"accessKey": "key-id", "secretKey": "the-right-secret"}], "actions": ["Admin"]},
    {"name": "anonymous", "actions": ["Read:open"]}]}"#;
const PORTS: [&str; 9] = [
    "s3.port",
    "s3.port.https",
    "s3.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
];

/// From beneath the ports that the system gives to clients, one of which could take it before the server does.
fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + ((100 * std::process::id() + TRIED.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16;
    std::iter::repeat_with(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

pub struct Server {
    process: Child,
    pub address: String,
    pub address_with_tls: String,
    pub authority: Authority,
    pub folder: TempDir,
}

impl Server {
    pub fn start() -> Self {
        let (folder, authority) = (TempDir::new().unwrap(), Authority::new());
        std::fs::write(folder.path().join("users.json"), USERS).unwrap();
        let ports = PORTS.map(|_| free_port());
        let [certificate, key] = authority.issue("127.0.0.1");
        let process = Command::new("weed")
            .args(["server", "-dir=.", "-ip=127.0.0.1", "-master.peers=none", "-master.telemetry=false"])
            .args([
                "-master.volumeSizeLimitMB=64",
                "-volume.max=100",
                "-s3",
                "-s3.config=users.json",
                "-s3.port.iceberg=0",
            ])
            .args(["-s3.cert.file", &certificate, "-s3.key.file", &key])
            .args(PORTS.iter().zip(ports).map(|(name, port)| format!("-{name}={port}")))
            .current_dir(&folder)
            .env("TMPDIR", folder.path())
            .stdout(Stdio::null())
            .stderr(File::create(folder.path().join("log")).unwrap())
            .spawn()
            .expect("weed is on the PATH");
        let [address, address_with_tls] = [0, 1].map(|at| format!("127.0.0.1:{}", ports[at]));
        let server = Self { process, address, address_with_tls, authority, folder };
        let is_up = |_| {
            std::thread::sleep(Duration::from_millis(200));
            TcpStream::connect(&server.address_with_tls).is_ok()
                && server.run("COPY (VALUES (1)) TO 's3://closed/one.csv'").status == Some(0)
        };
        assert!(
            (0..600).any(is_up),
            "{}",
            std::fs::read_to_string(server.folder.path().join("log")).unwrap()
        );
        server
    }

    /// The binary, with no variable of the machine's that could lead elsewhere. It reaches S3 at `address`.
    pub fn command(&self, address: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.env_clear().env("HOME", self.folder.path()).current_dir(&self.folder).stdin(Stdio::null());
        command.env("AWS_ENDPOINT_URL", format!("http://{address}"));
        command.envs([("AWS_ACCESS_KEY_ID", "key-id"), ("AWS_SECRET_ACCESS_KEY", SECRET)]);
        command
    }

    pub fn run(&self, sql: &str) -> Finished {
        run(&mut self.command(&self.address), sql)
    }
}

pub fn run(shell: &mut Command, sql: &str) -> Finished {
    shell.args(["-q", "--format", "csv", "-c", sql]).output().unwrap().into()
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
