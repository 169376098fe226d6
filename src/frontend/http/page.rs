//! The page's files, from inside the binary. They hold nothing of the cluster, so they need no token.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use crate::daemon::NodeHandle;

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../web/", $name)))),*] };
}

const FILES: [(&str, &str); 16] = files![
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

pub fn routes() -> Router<NodeHandle> {
    FILES.into_iter().fold(Router::new(), |routes, (name, content)| {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("", "text/html; charset=utf-8"),
            Some("css") => (name, "text/css; charset=utf-8"),
            Some("svg") => (name, "image/svg+xml"),
            _ => (name, "text/javascript; charset=utf-8"),
        };
        routes.route(&format!("/{path}"), get(async move || ([(CONTENT_TYPE, kind)], content)))
    })
}
