//! A web server and proxy on loopback, which serves the sandbox's `www` and can misbehave.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::harness::Sandbox;

/// What to do in place of answering properly.
pub enum Fault {
    /// A status line and headers.
    Answer(&'static str),
    /// To this URL.
    Redirect(String),
    CutShort,
    CutShortWithNoLength,
    /// Says nothing until the client hangs up.
    Silence,
}

#[derive(Default)]
struct Shared {
    www: PathBuf,
    faults: Mutex<VecDeque<Fault>>,
    requests: Mutex<Vec<String>>,
    stopped: AtomicBool,
}

pub struct Server {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Server {
    pub fn start(sandbox: &Sandbox) -> Self {
        Self::listen(sandbox, None)
    }

    /// Speaks HTTPS, with a certificate from the authority in the sandbox's `ca.pem`.
    pub fn with_tls(sandbox: &Sandbox) -> Self {
        let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        sandbox
            .sh(&format!(
                "cd ..; {request} -subj /CN=authority -keyout ca.key -out ca.pem -addext subjectAltName=IP:127.0.0.1
            {request} -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
            ))
            .ok();
        Self::with_certificate(sandbox, "server")
    }

    /// Speaks HTTPS, with the sandbox's `NAME.pem` and `NAME.key`.
    pub fn with_certificate(sandbox: &Sandbox, name: &str) -> Self {
        let certificate =
            CertificateDer::from_pem_file(sandbox.path(format!("{name}.pem"))).unwrap();
        let key = PrivateKeyDer::from_pem_file(sandbox.path(format!("{name}.key"))).unwrap();
        #[expect(deprecated, reason = "the same provider as the program")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate], key);
        Self::listen(sandbox, Some(Arc::new(config.unwrap())))
    }

    fn listen(sandbox: &Sandbox, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            www: sandbox.path("www"),
            ..Shared::default()
        });
        let server = Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::clone(&shared),
        };
        thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.stopped.load(Ordering::SeqCst))
            {
                let (shared, tls) = (Arc::clone(&shared), tls.clone());
                thread::spawn(move || match tls {
                    Some(tls) => shared
                        .answer(StreamOwned::new(
                            ServerConnection::new(tls).unwrap(),
                            stream,
                        ))
                        .map(drop),
                    None => shared
                        .answer(&stream)?
                        .map_or(Ok(()), |target| tunnel(&stream, target)),
                });
            }
        });
        server
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}/{path}", self.address)
    }

    /// The next requests get these, one each.
    pub fn fail(&self, faults: impl IntoIterator<Item = Fault>) {
        self.shared.faults.lock().unwrap().extend(faults);
    }

    /// The head of each request so far.
    pub fn requests(&self) -> Vec<String> {
        self.shared.requests.lock().unwrap().clone()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

impl Shared {
    /// Answers one request. For a CONNECT, it gives the address that was asked for.
    fn answer(&self, stream: impl Read + Write) -> io::Result<Option<SocketAddr>> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head)? > 2 {}
        let target = head.split([' ', '?']).nth(1).unwrap_or_default();
        let fault = self.faults.lock().unwrap().pop_front();
        self.requests.lock().unwrap().push(head.clone());
        if head.starts_with("CONNECT") {
            return Ok(target.parse().ok());
        }
        // As a proxy, it serves its own files whatever the host.
        let path = target
            .trim_start_matches("http://")
            .split_once('/')
            .unwrap_or_default()
            .1;
        let body = fs::read(self.www.join(path));
        let whole = body.as_deref().unwrap_or_default();
        let found = format!("200 OK\r\nContent-Length: {}", whole.len());
        let half = &whole[..whole.len() / 2];
        let moved;
        let (status, body) = match fault {
            Some(Fault::Redirect(url)) => {
                moved = format!("302 Found\r\nLocation: {url}");
                (&*moved, &[][..])
            }
            Some(Fault::Silence) => return io::copy(&mut stream, &mut io::sink()).map(|_| None),
            Some(Fault::Answer(status)) => (status, &[][..]),
            Some(Fault::CutShort) => (&*found, half),
            Some(Fault::CutShortWithNoLength) => ("200 OK", half),
            // The password is `user:secret`.
            None if path.starts_with("private/") && !head.contains("Basic dXNlcjpzZWNyZXQ=") => (
                "401 Unauthorized\r\nWWW-Authenticate: Basic realm=\"test\"",
                &[][..],
            ),
            None if body.is_err() => ("404 Not Found", whole),
            None => (&*found, whole),
        };
        let stream = stream.get_mut();
        write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\n\r\n")?;
        stream.write_all(body)?;
        stream.flush().map(|()| None)
    }
}

fn tunnel(mut client: &TcpStream, target: SocketAddr) -> io::Result<()> {
    assert!(target.ip().is_loopback());
    let server = TcpStream::connect(target)?;
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut { client }, &mut &server));
        io::copy(&mut &server, &mut { client }).map(drop)
    })
}
