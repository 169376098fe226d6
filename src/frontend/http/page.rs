//! Serves the static files of the web page, which are compiled into the binary. They contain no data
//! about the cluster, so they need no token.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use crate::daemon::NodeHandle;

/// Expands to the name and the content of each of these files in `web/`.
macro_rules! embed_web_files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../web/", $name)))),*] };
}

const WEB_FILES: [(&str, &str); 16] = embed_web_files![
    "index.html",
    "style.css",
    "views.css",
    "icon.svg",
    "main.js",
    "api.js",
    "dom.js",
    "format.js",
    "answer.js",
    "treemap.js",
    "usage.js",
    "search.js",
    "similar.js",
    "growth.js",
    "sql.js",
    "fleet.js"
];

/// Returns a route for each file of the web page. `index.html` is served at `/`.
pub fn static_file_routes() -> Router<NodeHandle> {
    let mut router = Router::new();
    for (name, content) in WEB_FILES {
        let (path, content_type) = match name.rsplit('.').next() {
            Some("html") => ("", "text/html; charset=utf-8"),
            Some("css") => (name, "text/css; charset=utf-8"),
            Some("svg") => (name, "image/svg+xml"),
            _ => (name, "text/javascript; charset=utf-8"),
        };
        let handler = async move || ([(CONTENT_TYPE, content_type)], content);
        router = router.route(&format!("/{path}"), get(handler));
    }
    router
}
