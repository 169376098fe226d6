//! Drives headless Chromium through WebDriver, to test the web page.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::support::*;

/// WebDriver sends the Control key as this code point.
const CONTROL: &str = "\u{e009}";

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
        // The parentheses let the expression start with a comment.
        let script = format!("return (\n{}\n)", expression.trim_end().trim_end_matches(';'));
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    /// Waits until a JavaScript expression has a value other than null, and returns that value.
    pub fn wait_for_value(&self, expression: &str) -> Value {
        eventually(expression, || Some(self.evaluate(expression)).filter(|value| !value.is_null()))
    }

    /// Returns the text of each element that matches the selector.
    pub fn texts_of(&self, selector: &str) -> Vec<String> {
        let elements = format!("[...document.querySelectorAll({})]", json!(selector));
        let texts = self.evaluate(&format!("{elements}.map(element => element.textContent)"));
        serde_json::from_value(texts).unwrap()
    }

    /// Returns the text of the view for the current URL, unless some part of it is still loading.
    pub fn text_of_finished_view(&self) -> Option<String> {
        let script = "[...document.querySelectorAll('main:not(:has([aria-busy])) > *')].find(view => view.dataset.at === location.hash)?.innerText";
        self.evaluate(script).as_str().map(Into::into)
    }

    /// Waits until the page has finished rendering the view for the current URL, and returns its
    /// text.
    pub fn wait_for_view(&self) -> String {
        eventually("the view is shown", || self.text_of_finished_view())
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
        self.send_key_strokes(strokes.collect())
    }

    /// Types a key while Control is held, and returns the text of the view that results.
    pub fn press_with_control(&self, key: &str) -> String {
        let strokes = [("keyDown", CONTROL), ("keyDown", key), ("keyUp", key), ("keyUp", CONTROL)];
        self.send_key_strokes(strokes.map(|(kind, key)| json!({"type": kind, "value": key})).into())
    }

    fn send_key_strokes(&self, strokes: Vec<Value>) -> String {
        self.post(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": strokes}]}),
        );
        self.wait_for_view()
    }

    /// Sends a command of the Chrome DevTools Protocol.
    fn send_devtools_command(&self, command: &str, parameters: Value) {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": parameters}));
    }

    pub fn set_time_zone(&self, zone: &str) {
        self.send_devtools_command("Emulation.setTimezoneOverride", json!({"timezoneId": zone}));
    }

    pub fn set_viewport(&self, width: u32, height: u32) {
        let metrics =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.send_devtools_command("Emulation.setDeviceMetricsOverride", metrics);
    }

    /// Makes the browser prefer the `light` or the `dark` colour scheme.
    pub fn set_color_scheme(&self, scheme: &str) {
        let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        self.send_devtools_command("Emulation.setEmulatedMedia", json!({"features": features}));
    }

    pub fn save_downloads_in(&self, directory: &str) {
        let behavior = json!({"behavior": "allow", "downloadPath": directory});
        self.send_devtools_command("Browser.setDownloadBehavior", behavior);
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
