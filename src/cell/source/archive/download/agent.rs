//! The pools of connections, one for each proxy, that all downloads of this process share.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use ureq::{Agent, Proxy};
use url::Url;

use super::error::{Failure, IDLE_TIMEOUT};
use super::{proxy, transport};

/// A lockfile's packages come from one host, on this many threads.
const IDLE_CONNECTIONS: usize = 16;

/// The agent that reaches `url`, directly or through the proxy that the environment names for it.
pub(super) fn for_url(url: &Url) -> Result<Agent, Failure> {
    static AGENTS: Mutex<BTreeMap<Option<String>, Agent>> = Mutex::new(BTreeMap::new());
    let setting = proxy::for_url(url);
    let key = setting.as_ref().map(|setting| setting.value.clone());
    let mut agents = AGENTS.lock();
    if let Some(agent) = agents.get(&key) {
        return Ok(agent.clone());
    }
    let proxy = setting.map(|setting| {
        // The value may hold a password, and without a scheme it would not be hidden.
        Proxy::new(&setting.value)
            .map_err(|_| Failure::permanent(format!("{} is not the URL of a proxy", setting.name)))
    });
    let agent = with_proxy(proxy.transpose()?);
    agents.insert(key, agent.clone());
    Ok(agent)
}

pub(super) fn with_proxy(proxy: Option<Proxy>) -> Agent {
    let config = Agent::config_builder()
        .proxy(proxy)
        .user_agent(concat!("turnkey/", env!("CARGO_PKG_VERSION")))
        .http_status_as_error(false)
        .max_redirects(0)
        .max_idle_connections(2 * IDLE_CONNECTIONS)
        .max_idle_connections_per_host(IDLE_CONNECTIONS)
        .timeout_resolve(Some(IDLE_TIMEOUT))
        .timeout_connect(Some(IDLE_TIMEOUT))
        .timeout_per_read(Some(IDLE_TIMEOUT))
        .timeout_per_write(Some(IDLE_TIMEOUT));
    transport::agent(config.build())
}
