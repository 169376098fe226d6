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

const WEB_FILES: &[(&str, &str)] = &embed_web_files![
    "answer.js",
    "api.js",
    "disk-causes.js",
    "disk-details.js",
    "disk-history.js",
    "disk-summary.js",
    "disks.css",
    "disks.js",
    "dom.js",
    "download.js",
    "failure.js",
    "fleet.js",
    "focus.js",
    "format.js",
    "growth.js",
    "icon.svg",
    "index.html",
    "main.js",
    "members.js",
    "plot.js",
    "request.js",
    "search.js",
    "similar.js",
    "sql.js",
    "style.css",
    "table.js",
    "time-zone.js",
    "token.js",
    "treemap.js",
    "usage-selection.js",
    "usage-tiles.js",
    "usage.js",
    "views.css"
];

/// Returns a route for each file of the web page. `index.html` is served at `/`.
pub fn static_file_routes() -> Router<NodeHandle> {
    let mut router = Router::new();
    for &(name, content) in WEB_FILES {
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
