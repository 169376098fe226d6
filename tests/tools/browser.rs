//! Drives headless Chromium through WebDriver, to test the web page.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::support::*;

/// A browser session. Dropping it closes the browser.
pub struct Browser {
    driver: Child,
    /// The URL of the WebDriver session.
    session: String,
    _home: TempTree,
}

impl Browser {
    pub fn start() -> Self {
        let home = TempTree::new(&[]);
        let mut driver = external_command("chromedriver", &home)
            .arg("--port=0")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let port = lines.find_map(|line| {
            Some(line.split_once("successfully on port ")?.1.trim_end_matches('.').to_owned())
        });
        let mut browser = Self {
            driver,
            session: format!("http://127.0.0.1:{}/session", port.unwrap()),
            _home: home,
        };
        let mut args = vec![
            "--headless",
            "--window-size=1400,900",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        if rustix::process::geteuid().is_root() {
            args.push("--no-sandbox");
        }
        let capabilities =
            json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "ALL"}});
        let opened = browser.post("", json!({"capabilities": {"alwaysMatch": capabilities}}));
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    /// Sends a WebDriver command, asserts success, and returns its value.
    #[track_caller]
    fn post(&self, route: &str, body: Value) -> Value {
        let mut reply =
            http_agent().post(format!("{}{route}", self.session)).send(body.to_string()).unwrap();
        let text = reply.body_mut().read_to_string().unwrap();
        assert_eq!(reply.status(), 200, "{route} {body}: {text}");
        serde_json::from_str::<Value>(&text).unwrap()["value"].take()
    }

    /// Evaluates a JavaScript expression in the page, and returns its value.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Waits until the page has finished rendering the view for the current URL, and returns its
    /// text.
    pub fn wait_for_view(&self) -> String {
        let script = "[...document.querySelectorAll('main > :not([aria-busy])')].find(it => it.dataset.at === location.hash)?.innerText";
        eventually("the view is shown", || self.evaluate(script).as_str().map(Into::into))
    }

    /// Navigates to the URL, without waiting for its view.
    pub fn navigate(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    /// Navigates to the URL, and returns the text of its view.
    pub fn open(&self, url: &str) -> String {
        self.navigate(url);
        self.wait_for_view()
    }

    /// Waits for an element that matches the selector, and returns its WebDriver route.
    fn element(&self, selector: &str) -> String {
        let script = format!("document.querySelector({})", json!(selector));
        let found =
            eventually(selector, || self.evaluate(&script).as_object()?.values().next().cloned());
        format!("/element/{}", found.as_str().unwrap())
    }

    /// Clicks an element, and returns the text of the view that results.
    pub fn click(&self, selector: &str) -> String {
        self.post(&format!("{}/click", self.element(selector)), json!({}));
        self.wait_for_view()
    }

    /// Types the keys into the focused element, and returns the text of the view that results.
    pub fn press(&self, keys: &str) -> String {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        self.post(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": Vec::from_iter(strokes)}]}),
        );
        self.wait_for_view()
    }

    pub fn await_element(&self, selector: &str) {
        self.element(selector);
    }

    /// Returns the messages that the browser's console has logged since the last call.
    pub fn take_console_log(&self) -> Value {
        self.post("/se/log", json!({"type": "browser"}))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // The browser or its driver may have exited already.
        let _ = http_agent().delete(&self.session).call();
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}
