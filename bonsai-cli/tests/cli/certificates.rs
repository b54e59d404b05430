//! Certificates for servers on loopback.

use std::sync::atomic::{AtomicUsize, Ordering};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
    issued: AtomicUsize,
}

impl Authority {
    pub fn new() -> Self {
        let mut own = CertificateParams::default();
        own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        own.distinguished_name.push(DnType::CommonName, "a test's authority");
        let issuer = CertifiedIssuer::self_signed(own, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: TempDir::new().unwrap(), issued: AtomicUsize::new(0) };
        std::fs::write(authority.file(), authority.issuer.pem()).unwrap();
        authority
    }

    /// That of its own certificate.
    pub fn file(&self) -> String {
        self.folder.path().join("authority.pem").display().to_string()
    }

    /// The files of a new certificate and of its key.
    pub fn issue(&self, host: &str) -> [String; 2] {
        let (key, number) = (KeyPair::generate().unwrap(), self.issued.fetch_add(1, Ordering::Relaxed));
        let certificate =
            CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &self.issuer).unwrap();
        [("crt", certificate.pem()), ("key", key.serialize_pem())].map(|(ending, text)| {
            let path = self.folder.path().join(format!("{number}.{ending}"));
            std::fs::write(&path, text).unwrap();
            path.display().to_string()
        })
    }
}
