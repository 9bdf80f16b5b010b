//! The text of each proxy's configuration file. Servers are given by their ports on loopback.

/// `settings` are added to the pool's table. With `zones`, the servers are in that many by turns, and the proxy is in
/// the first.
pub fn mcring(
    port: u16,
    servers: &[u16],
    settings: &str,
    zones: Option<usize>,
    threads: usize,
) -> String {
    let zone = |index: usize, before| {
        zones.map(|zones| format!("{before}zone = 'z{}'", index % zones)).unwrap_or_default()
    };
    // Named, so that keys fall the same way whichever ports were free.
    let entry = |(index, port)| {
        format!("{{ address = '127.0.0.1:{port}', name = 's{index}'{} }}", zone(index, ", "))
    };
    let servers = servers.iter().enumerate().map(entry).collect::<Vec<_>>().join(", ");
    let pool = format!("listen = '127.0.0.1:{port}'\nservers = [{servers}]\n{settings}\n");
    let process = format!("threads = {threads}{}", zone(0, "\n"));
    format!("{process}\n[pools.main]\n{pool}")
}

pub fn twemproxy(port: u16, servers: &[u16]) -> String {
    let entry = |(index, address)| format!("    - {address}:1 s{index}\n");
    let servers: String = addresses(servers).enumerate().map(entry).collect();
    format!(
        "main:\n  listen: 127.0.0.1:{port}\n  hash: fnv1a_64\n  distribution: ketama\n  \
         timeout: 1000\n  preconnect: true\n  servers:\n{servers}"
    )
}

/// Shards over `servers`.
pub fn mcproxy(servers: &[u16]) -> String {
    let servers: String = addresses(servers).map(|address| format!("'{address}', ")).collect();
    format!(
        "pools{{ main = {{ backends = {{ {servers} }} }} }}\n\
         routes{{ default = route_direct{{ child = 'main' }} }}\n"
    )
}

/// Keeps a copy in each half of `servers`.
pub fn mcproxy_replicating(servers: &[u16]) -> String {
    let (near, far) = servers.split_at(servers.len() / 2);
    let [near, far] = [near, far]
        .map(|half| half.iter().map(|port| format!("'127.0.0.1:{port}', ")).collect::<String>());
    format!(
        "pools{{ near = {{ backends = {{ {near} }} }}, far = {{ backends = {{ {far} }} }} }}\n\
         routes{{ cmap = {{ get = route_failover{{ children = {{ 'near', 'far' }}, miss = true }} }},\n\
         default = route_allsync{{ children = {{ 'near', 'far' }} }} }}\n"
    )
}

pub fn addresses(servers: &[u16]) -> impl Iterator<Item = String> {
    servers.iter().map(|port| format!("127.0.0.1:{port}"))
}
