//! Chooses a proxy from the environment, as curl does. `ureq` alone takes one for every scheme.

use std::env;
use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

/// An environment variable that is set.
pub(super) struct Setting {
    pub(super) name: String,
    pub(super) value: String,
}

/// The variable that names the proxy for `url`, unless `no_proxy` exempts its host.
pub(super) fn for_url(url: &Url) -> Option<Setting> {
    if variable("no_proxy").is_some_and(|list| is_exempt(&list.value, url)) {
        return None;
    }
    variable(&format!("{}_proxy", url.scheme())).or_else(|| variable("all_proxy"))
}

fn variable(name: &str) -> Option<Setting> {
    let spellings = [name.to_lowercase(), name.to_uppercase()];
    spellings.into_iter().find_map(|name| {
        let value = env::var(&name).ok()?.trim().to_owned();
        (!value.is_empty()).then_some(Setting { name, value })
    })
}

/// Whether `list` has `*`, the host, a domain that it is in, or a range of addresses with it.
fn is_exempt(list: &str, url: &Url) -> bool {
    let covers = |entry: &str| match url.host() {
        Some(Host::Domain(name)) => is_in_domain(name, entry),
        Some(Host::Ipv4(address)) => is_in_range(address.into(), entry),
        Some(Host::Ipv6(address)) => is_in_range(address.into(), entry),
        None => false,
    };
    let mut entries = list.split([',', ' ', '\t']);
    entries.any(|entry| entry == "*" || covers(entry))
}

fn is_in_domain(name: &str, domain: &str) -> bool {
    let domain = domain.trim_start_matches('*').trim_matches('.');
    let name = format!(".{}", name.trim_end_matches('.'));
    name.ends_with(&format!(".{}", domain.to_lowercase()))
}

fn is_in_range(address: IpAddr, range: &str) -> bool {
    match range.parse::<IpNet>() {
        Ok(range) => range.contains(&address),
        Err(_) => range.trim_matches(['[', ']']).parse() == Ok(address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_whole_domains_and_ranges() {
        let exempt = |list, host| is_exempt(list, &format!("http://{host}/").parse().unwrap());
        let list = "localhost, .Corp.test,*.b.test,::1,10.1.0.0/16,fd00::/8,0.1,";
        for host in ["localhost", "corp.test", "A.corp.test.", "a.b.test"] {
            assert!(exempt(list, host), "{host}");
        }
        for host in ["[::1]", "10.1.2.3", "[fd12::1]"] {
            assert!(exempt(list, host), "{host}");
        }
        for host in ["acorp.test", "10.2.0.1", "[fe00::1]"] {
            assert!(!exempt(list, host) && exempt("*", host), "{host}");
        }
    }
}
