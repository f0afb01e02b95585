//! Decides which servers to trust, from the same certificates as Nix and curl.

use std::env;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use rustls_native_certs::{load_certs_from_paths, load_native_certs};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::{rfc4519, rfc5280};

/// Each names a file of certificates to trust in place of the system's. All that are set count,
/// since a Nix shell sets the first by itself.
const BUNDLE_VARIABLES: [&str; 3] = ["NIX_SSL_CERT_FILE", "CURL_CA_BUNDLE", "SSL_CERT_FILE"];
/// Loading the certificates takes longer than a small download, but a running mount must also see
/// one that has just been installed.
const RELOAD_AFTER: Duration = Duration::from_secs(2);

/// The settings for a new connection. An error is the cause, in words.
pub(super) fn client_config() -> Result<Arc<ClientConfig>, String> {
    static LOADED: Mutex<Option<(Instant, Arc<ClientConfig>)>> = Mutex::new(None);
    let mut loaded = LOADED.lock();
    if let Some((time, config)) = &*loaded
        && time.elapsed() < RELOAD_AFTER
    {
        return Ok(Arc::clone(config));
    }
    let config = Arc::new(trusting(trusted_certificates()?)?);
    *loaded = Some((Instant::now(), Arc::clone(&config)));
    Ok(config)
}

fn trusted_certificates() -> Result<Vec<CertificateDer<'static>>, String> {
    let mut trusted = Vec::new();
    let mut unusable = None;
    for name in BUNDLE_VARIABLES {
        let Some(path) = env::var_os(name).filter(|path| !path.is_empty()) else {
            continue;
        };
        let found = load_certs_from_paths(Some(Path::new(&path)), None);
        if found.certs.is_empty() {
            let cause = found.errors.first().map(ToString::to_string);
            let cause = cause.unwrap_or_else(|| "it holds no certificate in PEM format".to_owned());
            unusable = Some(format!("{name} is {}: {cause}", path.display()));
        }
        trusted.extend(found.certs);
    }
    if trusted.is_empty() {
        return unusable.map_or_else(|| Ok(load_native_certs().certs), Err);
    }
    for directory in env::split_paths(&env::var_os("SSL_CERT_DIR").unwrap_or_default()) {
        trusted.extend(load_certs_from_paths(None, Some(&directory)).certs);
    }
    Ok(trusted)
}

fn trusting(trusted: Vec<CertificateDer<'static>>) -> Result<ClientConfig, String> {
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but a download is checked by its hash"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    let standard = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone())
        .build()
        .map_err(|_| "this system has no trusted certificates".to_owned())?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { standard, trusted }))
        .with_no_client_auth())
}

/// Accepts what the standard verifier does, and also a server whose own certificate is one of the
/// trusted ones. `openssl req -x509` marks a self-signed certificate as an authority's, which
/// OpenSSL accepts from a server and the standard verifier does not.
#[derive(Debug)]
struct Verifier {
    standard: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.trusted.contains(certificate) {
            return check_dates_and_name(certificate, name, now);
        }
        self.standard
            .verify_server_cert(certificate, intermediates, name, ocsp_response, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.standard
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.standard
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

fn check_dates_and_name(
    certificate: &CertificateDer<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<ServerCertVerified, rustls::Error> {
    let parsed = Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let fields = parsed.tbs_certificate;
    if now.as_secs() < fields.validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > fields.validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    // Like curl, go by the common name if the certificate lists no other names.
    let mut extensions = fields.extensions.iter().flatten();
    let lists_names = extensions.any(|found| found.extn_id == rfc5280::ID_CE_SUBJECT_ALT_NAME);
    let mut subject = fields.subject.0.iter().flat_map(|part| part.0.iter());
    let is_common_name = subject.any(|attribute| {
        let value = attribute.value.value();
        attribute.oid == rfc4519::CN && value.eq_ignore_ascii_case(name.to_str().as_bytes())
    });
    if lists_names || !is_common_name {
        verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
    }
    Ok(ServerCertVerified::assertion())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trusted_certificate_is_still_held_to_its_dates_and_names() {
        let directory = tempfile::tempdir().unwrap();
        let make = |options: &str| {
            let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                -keyout key -outform DER -days 1 -subj /CN=common.test";
            let mut openssl = std::process::Command::new("openssl");
            openssl.args(request.split_whitespace().chain(options.split_whitespace()));
            CertificateDer::from(openssl.current_dir(&directory).output().unwrap().stdout)
        };
        let accepts = |certificate, name: &str, days_ahead: i64| {
            let time = UnixTime::now()
                .as_secs()
                .saturating_add_signed(days_ahead * 86_400);
            let time = UnixTime::since_unix_epoch(Duration::from_secs(time));
            check_dates_and_name(certificate, &name.try_into().unwrap(), time).is_ok()
        };
        let (plain, named) = (make(""), make("-addext subjectAltName=DNS:other.test"));
        assert!(accepts(&plain, "common.test", 0) && !accepts(&plain, "other.test", 0));
        assert!(accepts(&named, "other.test", 0) && !accepts(&named, "common.test", 0));
        assert!(!accepts(&plain, "common.test", 2) && !accepts(&plain, "common.test", -1));
    }
}
