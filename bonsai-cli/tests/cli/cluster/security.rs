//! Who may talk to a worker.

use std::process::Output;

use super::harness::{
    Cluster, FORCE, LARGE, NEAR, SPREAD, TOKEN, Worker, command, failure, over_files, text,
};
use crate::certificates::Authority;

/// It shows a certificate of `signer`'s for `host`, and trusts `trusted`.
fn with_tls(signer: &Authority, host: &str, trusted: &Authority) -> Worker {
    let [certificate, key] = signer.issue(host);
    Worker::of(Worker::command(TOKEN).args([
        "--tls-cert",
        &certificate,
        "--tls-key",
        &key,
        "--tls-ca",
        &trusted.file(),
    ]))
}

#[test]
fn every_link_has_tls_and_checks_certificate_and_token() {
    let (ours, theirs, host) = (Authority::new(), Authority::new(), "127.0.0.1");
    let mut cluster =
        Cluster::of(vec![with_tls(&ours, host, &ours), with_tls(&ours, host, &ours)], [600, 600]);
    // Its workers send each other rows.
    let query = over_files(&format!("SELECT count(*) FROM $a JOIN $b ON {NEAR} < 3"));
    let run = |cluster: &Cluster, token: &str, arguments: &[&str]| -> Output {
        cluster
            .coordinator(token, &format!("{SPREAD} {FORCE} {LARGE} {query}"))
            .args(arguments)
            .output()
            .unwrap()
    };
    let trusting = ["--tls-ca", &ours.file()];
    let output = run(&cluster, TOKEN, &trusting);
    assert_eq!(
        (text(&output.stdout).trim_end(), text(&output.stderr)),
        (&*cluster.alone(&query).join("\n"), "")
    );

    for (token, arguments, cause) in [
        ("open-sesamE", &trusting[..], "a different one"),
        (TOKEN, &["--tls-ca", &theirs.file()], "invalid peer certificate"),
        (TOKEN, &[], "cannot be reached"),
        (TOKEN, &["--tls-ca", "a.parquet"], "a.parquet holds no certificate"),
    ] {
        let output = run(&cluster, token, arguments);
        assert!(
            failure(&output).contains(cause) && !failure(&output).contains("sesam"),
            "{}",
            failure(&output)
        );
    }
    for (worker, cause) in [
        (with_tls(&theirs, host, &ours), "invalid peer certificate"),
        (with_tls(&ours, "elsewhere.invalid", &ours), "not valid for name"),
        // Only it refuses the other worker.
        (with_tls(&ours, host, &theirs), "invalid peer certificate"),
        (Worker::start(TOKEN), "has no TLS"),
    ] {
        cluster.workers[1] = worker;
        let output = run(&cluster, TOKEN, &trusting);
        assert!(failure(&output).contains(cause), "{}", failure(&output));
    }
}

#[test]
fn a_key_must_be_its_certificates() {
    let authority = Authority::new();
    let ([certificate, _], [_, key]) = (authority.issue("127.0.0.1"), authority.issue("127.0.0.1"));
    let arguments = ["--tls-cert", &certificate, "--tls-key", &key, "--tls-ca", &authority.file()];
    let output = Worker::command(TOKEN).args(arguments).output().unwrap();
    assert!(failure(&output).contains("cannot serve for TLS"), "{}", failure(&output));
}

#[test]
fn a_worker_takes_only_its_token() {
    let cluster = Cluster::start([100, 10]);
    for (token, cause) in
        [("open-sesamE", "a different one"), ("", "needs BONSAI_TOKEN"), ("sésame", "ASCII")]
    {
        let output = cluster.coordinator(token, "SELECT sum(x) FROM 'a.parquet'").output().unwrap();
        assert!(failure(&output).contains(cause), "{}", failure(&output));
    }
}

#[test]
fn only_loopback_needs_no_token() {
    let output = command("", &["worker", "--listen", "0.0.0.0:0"]).output().unwrap();
    assert!(failure(&output).contains("BONSAI_TOKEN"));
    assert!(Worker::start("").address.starts_with("127.0.0.1:"));
}

#[test]
fn a_malformed_address_is_named() {
    for address in ["localhost", "http://localhost:1", "localhost:99999", ":1"] {
        let output = command("", &["--workers", address, "-c", "SELECT 1"]).output().unwrap();
        assert!(failure(&output).contains(&format!("not '{address}'")), "{}", failure(&output));
    }
}
