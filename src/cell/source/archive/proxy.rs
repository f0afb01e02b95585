//! Proxies, used as curl uses them. By itself `ureq` takes one proxy for every scheme, and asks it
//! for a tunnel even for plain HTTP, which most proxies refuse.

use std::env;
use std::io;

use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, NextTimeout, TcpConnector, Transport,
};
use ureq::{Agent, Proxy, ProxyProtocol};

use crate::sys::lexical::percent_decode;

/// The proxy that the environment names for `uri`.
pub(super) fn for_uri(uri: &Uri) -> Result<Option<Proxy>, String> {
    let variable = |name: &str| {
        let spellings = [name.to_lowercase(), name.to_uppercase()];
        spellings
            .into_iter()
            .find_map(|name| Some((env::var(&name).ok().filter(|v| !v.is_empty())?, name)))
    };
    let own = format!("{}_proxy", uri.scheme_str().unwrap_or_default());
    let Some((url, name)) = variable(&own).or_else(|| variable("all_proxy")) else {
        return Ok(None);
    };
    if variable("no_proxy")
        .is_some_and(|(list, _)| is_exempt(&list, uri.host().unwrap_or_default()))
    {
        return Ok(None);
    }
    let is_http =
        |proxy: &Proxy| matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
    let proxy = Proxy::new(&url).ok().filter(is_http);
    proxy
        .map(Some)
        .ok_or(format!("{name} is not the URL of an HTTP proxy"))
}

/// Whether `list` has `*`, the host, or a domain that it is in.
fn is_exempt(list: &str, host: &str) -> bool {
    let host = format!(".{}", host.trim_matches(['[', ']']).to_lowercase());
    list.split([',', ' ']).any(|entry| {
        entry == "*"
            || host.ends_with(&format!(
                ".{}",
                entry.trim_start_matches(['*', '.']).to_lowercase()
            ))
    })
}

/// An agent for one request to `uri`.
pub(super) fn agent(config: Config, uri: &Uri) -> Agent {
    match config.proxy().cloned() {
        Some(proxy)
            if proxy.protocol() == ProxyProtocol::Http && uri.scheme_str() == Some("http") =>
        {
            Agent::with_parts(config, Forward(proxy), DefaultResolver::default())
        }
        _ => config.new_agent(),
    }
}

/// Connects to the proxy in place of the server.
#[derive(Debug)]
struct Forward(Proxy);

impl Connector for Forward {
    type Out = Forwarded;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        _: Option<()>,
    ) -> Result<Option<Forwarded>, ureq::Error> {
        let Self(proxy) = self;
        let to_proxy = ConnectionDetails {
            uri: proxy.uri(),
            addrs: details
                .resolver
                .resolve(proxy.uri(), details.config, details.timeout)?,
            current_time: details.current_time.clone(),
            run_connector: details.run_connector.clone(),
            register_shutdown: details.register_shutdown.clone(),
            ..*details
        };
        let authority = details
            .uri
            .authority()
            .map_or("", |authority| authority.as_str());
        let host = authority.rsplit('@').next().unwrap_or_default();
        let path = details
            .uri
            .path_and_query()
            .map_or("/", |path| path.as_str());
        let mut first_line = format!("GET http://{host}{path} HTTP/1.1\r\n");
        if let Some(user) = proxy.username() {
            let both = percent_decode(&format!("{user}:{}", proxy.password().unwrap_or_default()));
            first_line += &format!(
                "Proxy-Authorization: Basic {}\r\n",
                data_encoding::BASE64.encode(both.as_encoded_bytes())
            );
        }
        let connection = TcpConnector::default().connect(&to_proxy, None::<()>)?;
        Ok(connection.map(|connection| Forwarded {
            connection: Box::new(connection),
            first_line: Some(first_line),
        }))
    }
}

/// A connection whose request names the whole URL.
#[derive(Debug)]
struct Forwarded {
    connection: Box<dyn Transport>,
    first_line: Option<String>,
}

impl Transport for Forwarded {
    fn transmit_output(
        &mut self,
        mut amount: usize,
        timeout: NextTimeout,
    ) -> Result<(), ureq::Error> {
        if let Some(first_line) = self.first_line.take() {
            let output = self.connection.buffers().output();
            let rest = memchr::memchr(b'\n', &output[..amount]).map_or(amount, |end| end + 1);
            let request = [first_line.as_bytes(), &output[rest..amount]].concat();
            amount = request.len();
            let room = output
                .get_mut(..amount)
                .ok_or(io::Error::other("the URL is too long"))?;
            room.copy_from_slice(&request);
        }
        self.connection.transmit_output(amount, timeout)
    }

    fn buffers(&mut self) -> &mut dyn Buffers {
        self.connection.buffers()
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.connection.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.connection.is_open()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_whole_domains() {
        let list = "localhost, .Corp.test,*.b.test,::1";
        for host in ["localhost", "corp.test", "a.corp.test", "a.b.test", "[::1]"] {
            assert!(is_exempt(list, host), "{host}");
        }
        assert!(!is_exempt(list, "acorp.test") && is_exempt("*", "acorp.test"));
    }
}
