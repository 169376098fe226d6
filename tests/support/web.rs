//! Clients for the HTTP ports of a node: the web API and the S3 endpoint.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{Node, StoreCluster, Value, WAIT_TIMEOUT};

/// The flags that make a node serve the web API and S3, each on a free port.
pub const HTTP_AND_S3_FLAGS: [&str; 4] = ["--http", "127.0.0.1:0", "--s3", "127.0.0.1:0"];

/// Returns an HTTP client that uses no proxy, and treats an error status as an ordinary reply.
pub fn http_agent() -> ureq::Agent {
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
    config.timeout_global(Some(2 * WAIT_TIMEOUT)).build().into()
}

/// A reply from the web API.
#[derive(Debug)]
pub struct HttpReply {
    pub status: u16,
    pub headers: ureq::http::HeaderMap,
    pub text: String,
}

impl HttpReply {
    /// Asserts that the reply has this HTTP status.
    #[track_caller]
    pub fn expect_status(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {}", self.text))
    }
}

/// A client of a node's web API, which sends a bearer token with each request.
#[derive(Clone)]
pub struct WebClient {
    /// The URL of the node, without a path.
    pub base: String,
    pub token: String,
}

impl WebClient {
    /// Takes the URL and the token from a link that `glance web` printed.
    pub fn from_link(link: &str) -> Self {
        let (base, token) = link.trim().split_once("/#token=").unwrap();
        Self { base: base.into(), token: token.into() }
    }

    /// Runs `glance web` on the node, and returns a client with the new token.
    pub fn of(node: &Node) -> Self {
        Self::from_link(&node.run(&["web"]).expect_exit(0).text())
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.trim().into(), ..self.clone() }
    }

    pub fn get(&self, route: &str, query: &[(&str, &str)]) -> HttpReply {
        self.get_with_header(route, query, ("accept", "*/*"))
    }

    /// Sends a GET request with one extra header.
    pub fn get_with_header(
        &self,
        route: &str,
        query: &[(&str, &str)],
        (name, value): (&str, &str),
    ) -> HttpReply {
        let request =
            http_agent().get(format!("{}{route}", self.base)).query_pairs(query.iter().copied());
        let request = request.header("authorization", format!("Bearer {}", self.token));
        let (head, mut body) = request.header(name, value).call().unwrap().into_parts();
        HttpReply {
            status: head.status.as_u16(),
            headers: head.headers,
            text: body.read_to_string().unwrap(),
        }
    }
}

impl Node {
    /// Returns the `host:port` on which the node serves `--http` or `--s3`, as given in its log.
    pub fn address_of(&self, flag: &str) -> String {
        let log = self.log();
        let (_, rest) = log.split_once(&format!("{flag} is served on ")).unwrap();
        rest.lines().next().unwrap().into()
    }
}

/// Sends `request` over a new TCP connection, and returns all that arrives until the server closes
/// it.
pub fn send_raw_request(address: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    // The server may close the connection before it has read the whole request.
    let _ = stream.write_all(request.as_bytes());
    let mut reply = Vec::new();
    let read_error = stream.read_to_end(&mut reply).err().map(|error| error.kind());
    assert_ne!(read_error, Some(std::io::ErrorKind::WouldBlock), "it was left open");
    String::from_utf8_lossy(&reply).into()
}

impl StoreCluster {
    /// Returns the URL of the S3 endpoint of the node with this index.
    pub fn s3_endpoint(&self, index: usize) -> String {
        format!("http://{}", self.nodes[&index].address_of("--s3"))
    }

    /// Creates an access key for the bucket, and returns its ID and its secret.
    pub fn create_access_key(&self, bucket: &str) -> [String; 2] {
        let rows = self.any_node().rows(&["key", "create", bucket]);
        [0, 1].map(|index| rows[0][index].as_str().unwrap().into())
    }
}
