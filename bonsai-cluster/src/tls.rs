//! The certificates that encrypt a cluster's links.

use std::path::Path;

use datafusion::common::{Result, config_datafusion_err, config_err};
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

/// Those that workers' certificates must be signed by.
pub(crate) fn authority(path: &Path) -> Result<Certificate> {
    read(path, "CERTIFICATE").map(Certificate::from_pem)
}

pub(crate) fn server(certificate: &Path, key: &Path) -> Result<ServerTlsConfig> {
    let identity = Identity::from_pem(read(certificate, "CERTIFICATE")?, read(key, "PRIVATE KEY")?);
    Ok(ServerTlsConfig::new().identity(identity))
}

/// tonic takes a file with no certificate for an empty list.
fn read(path: &Path, section: &str) -> Result<Vec<u8>> {
    let name = path.display();
    let bytes = std::fs::read(path).map_err(|error| config_datafusion_err!("cannot read {name}: {error}"))?;
    if !String::from_utf8_lossy(&bytes).contains(&format!("{section}-----")) {
        return config_err!("{name} holds no {} in PEM format", section.to_lowercase());
    }
    Ok(bytes)
}
