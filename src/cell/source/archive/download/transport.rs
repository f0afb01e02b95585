//! How `ureq` connects: with our own choice of trusted certificates, and to a proxy as curl does.
//!
//! This is the only user of `ureq::unversioned`, which may change in any minor version. So
//! `Cargo.toml` allows only patch releases, in which `ureq` promises not to change it.

use std::io::{self, Read, Write};

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};
use ureq::config::Config;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{
    Buffers, ConnectProxyConnector, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout,
    SocksConnector, TcpConnector, Transport, TransportAdapter,
};
use ureq::{Agent, Error, ProxyProtocol};

use super::{credentials, tls};

pub(super) fn agent(config: Config) -> Agent {
    // Each connector passes on a connection that an earlier one has made.
    let connectors = ForwardProxyConnector
        .chain(SocksConnector::default())
        .chain(ConnectProxyConnector::default())
        .chain(TcpConnector::default())
        .chain(TlsConnector);
    Agent::with_parts(config, connectors, DefaultResolver::default())
}

/// Sends a plain HTTP request to the proxy itself. `ureq` would ask for a tunnel, which most
/// proxies allow only to port 443.
#[derive(Debug)]
struct ForwardProxyConnector;

impl Connector for ForwardProxyConnector {
    type Out = Forwarded;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        _: Option<()>,
    ) -> Result<Option<Forwarded>, Error> {
        let Some(proxy) = details.config.proxy() else {
            return Ok(None);
        };
        if proxy.protocol() != ProxyProtocol::Http || details.needs_tls() {
            return Ok(None);
        }
        let addrs = details
            .resolver
            .resolve(proxy.uri(), details.config, details.timeout)?;
        let to_proxy = ConnectionDetails {
            uri: proxy.uri(),
            addrs,
            current_time: details.current_time.clone(),
            run_connector: details.run_connector.clone(),
            register_shutdown: details.register_shutdown.clone(),
            ..*details
        };
        let authorization = proxy.username().map(|user| {
            let password = proxy.password().unwrap_or_default();
            let value = credentials::basic(user.as_bytes(), password.as_bytes());
            format!("Proxy-Authorization: {value}\r\n")
        });
        let host = details.uri.authority().map_or("", |host| host.as_str());
        let connection = TcpConnector::default().connect(&to_proxy, None::<()>)?;
        Ok(connection.map(|connection| Forwarded {
            connection: Box::new(connection),
            origin: format!("http://{host}"),
            authorization: authorization.unwrap_or_default(),
        }))
    }
}

/// A connection to a proxy, on which each request names its whole URL.
struct Forwarded {
    connection: Box<dyn Transport>,
    origin: String,
    /// A whole header line, or nothing.
    authorization: String,
}

impl std::fmt::Debug for Forwarded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Forwarded({})", self.origin)
    }
}

impl Transport for Forwarded {
    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let output = self.connection.buffers().output();
        let Some(rest) = output[..amount].strip_prefix(b"GET ") else {
            return self.connection.transmit_output(amount, timeout);
        };
        let line_length = memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
        let (line, headers) = rest.split_at(line_length);
        let (origin, authorization) = (self.origin.as_bytes(), self.authorization.as_bytes());
        let request = [b"GET ", origin, line, authorization, headers].concat();
        let room = output.get_mut(..request.len());
        room.ok_or(io::Error::other("the URL is too long"))?
            .copy_from_slice(&request);
        self.connection.transmit_output(request.len(), timeout)
    }

    fn buffers(&mut self) -> &mut dyn Buffers {
        self.connection.buffers()
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.connection.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.connection.is_open()
    }
}

/// Encrypts a connection. `ureq`'s own connector cannot be given a verifier.
#[derive(Debug)]
struct TlsConnector;

impl<In: Transport> Connector<In> for TlsConnector {
    type Out = Either<In, Encrypted>;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        plain: Option<In>,
    ) -> Result<Option<Self::Out>, Error> {
        let plain = plain.ok_or(Error::ConnectionFailed)?;
        if !details.needs_tls() {
            return Ok(Some(Either::A(plain)));
        }
        let host = details.uri.host().unwrap_or_default();
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|_| Error::Tls("the host's name is not valid"))?;
        let config = tls::client_config().map_err(rustls::Error::General);
        let connection = config.and_then(|config| ClientConnection::new(config, name));
        let mut connection = connection.map_err(io::Error::other)?;
        let plain: Box<dyn Transport> = Box::new(plain);
        let mut socket = TransportAdapter::new(plain, details.current_time.clone());
        socket.set_timeout(details.timeout);
        connection.complete_io(&mut socket)?;
        let config = details.config;
        Ok(Some(Either::B(Encrypted {
            buffers: LazyBuffers::new(config.input_buffer_size(), config.output_buffer_size()),
            stream: StreamOwned::new(connection, socket),
        })))
    }
}

struct Encrypted {
    buffers: LazyBuffers,
    stream: StreamOwned<ClientConnection, TransportAdapter>,
}

impl std::fmt::Debug for Encrypted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Encrypted")
    }
}

impl Transport for Encrypted {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        self.stream.write_all(&self.buffers.output()[..amount])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let length = match self.stream.read(self.buffers.input_append_buf()) {
            // Many servers hang up without TLS's goodbye. HTTP's length or the hash tells whether
            // anything is missing.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            other => other?,
        };
        self.buffers.input_appended(length);
        Ok(length > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
