//! Drives chromium over its DevTools protocol, so that keys and clicks are real ones.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::fs::MetadataExt,
    process::{Child, ChildStdout, Stdio},
};

use serde_json::{Value, json};

use crate::support::Scratch;

pub struct Browser {
    child: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    url: String,
}

impl Browser {
    pub fn new(scratch: &Scratch, page: &str) -> Self {
        // The protocol's pipes are descriptors 3 and 4.
        let script = r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#;
        let mut command = scratch.command("sh", &["-c", script, "sh", "--remote-debugging-pipe"]);
        command.args(["--headless", "--user-data-dir=browser", "--disable-gpu", "--disable-quic"]);
        command.args(["--no-first-run", "--disable-background-networking"]);
        command.args(["--disable-component-update", "--disable-sync"]);
        if scratch.path(page).metadata().unwrap().uid() == 0 {
            command.arg("--no-sandbox");
        }
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        let url = format!("file://{}", scratch.path(page).display());
        let mut browser = Self { child, replies, session: None, url };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let which = json!({ "targetId": target["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", which)["sessionId"].take());
        browser.call("Page.enable", json!({}));
        browser.call("Runtime.enable", json!({}));
        browser.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        browser
    }

    /// Loads the page anew, in a window of this width and a `light` or `dark` theme.
    pub fn open(&mut self, width: u32, theme: &str) {
        let window =
            json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", window);
        let features = json!([{ "name": "prefers-color-scheme", "value": theme }]);
        self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
        self.send("Page.navigate", json!({ "url": self.url }));
        while self.receive()["method"] != "Page.loadEventFired" {}
    }

    /// The value of a script, as text.
    pub fn ask(&mut self, script: &str) -> String {
        let script = json!({ "expression": script, "returnByValue": true });
        let answer = self.call("Runtime.evaluate", script);
        assert!(answer["exceptionDetails"].is_null(), "{answer}");
        let value = &answer["result"]["value"];
        value.as_str().map_or_else(|| value.to_string(), str::to_owned)
    }

    /// Runs a script, and gives the lines that it passes to `tell`.
    pub fn probe(&mut self, script: &str) -> String {
        let tell = "const told = [], tell = (line) => told.push(line);";
        self.ask(&format!("{{ {tell}\n{script}\ntold.join('\\n') }}"))
    }

    /// Presses keys, given by name with spaces between.
    pub fn press(&mut self, keys: &str) {
        for key in keys.split(' ') {
            let (code, text) = match key {
                "Tab" | "Shift+Tab" => (9, ""),
                "Enter" => (13, "\r"),
                _ if key.len() == 1 => (0, key),
                _ => (0, ""),
            };
            let (key, modifiers) = key.strip_prefix("Shift+").map_or((key, 0), |key| (key, 8));
            for kind in ["keyDown", "keyUp"] {
                let event = json!({
                    "type": kind, "key": key, "text": text,
                    "windowsVirtualKeyCode": code, "modifiers": modifiers,
                });
                self.call("Input.dispatchKeyEvent", event);
            }
        }
    }

    /// Clicks the middle of the element that a script gives.
    pub fn click(&mut self, element: &str) {
        let middle = self.ask(&format!(
            "{{ const it = {element}; it.scrollIntoView({{ block: 'center' }});\
             const {{ x, y, width, height }} = it.getBoundingClientRect();\
             [x + width / 2, y + height / 2] }}"
        ));
        let [x, y]: [f64; 2] = serde_json::from_str(&middle).unwrap();
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({ "type": kind, "x": x, "y": y, "button": "left", "clickCount": 1 });
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params);
        loop {
            let mut message = self.receive();
            if message["id"] == id_of(method) {
                return message["result"].take();
            }
        }
    }

    fn send(&mut self, method: &str, params: Value) {
        let mut message = json!({ "id": id_of(method), "method": method, "params": params });
        self.session.iter().for_each(|session| message["sessionId"] = session.clone());
        self.child.stdin.as_ref().unwrap().write_all(format!("{message}\0").as_bytes()).unwrap();
    }

    /// An error in the page's own scripts fails the test.
    fn receive(&mut self) -> Value {
        let mut bytes = Vec::new();
        self.replies.read_until(0, &mut bytes).unwrap();
        assert_eq!(bytes.pop(), Some(0), "chromium has ended");
        let message: Value = serde_json::from_slice(&bytes).unwrap();
        let is_error =
            message["method"] == "Runtime.exceptionThrown" || message["error"].is_object();
        assert!(!is_error, "{message}");
        message
    }
}

/// Only a navigation is not waited for, so its reply alone must be told apart.
fn id_of(method: &str) -> u32 {
    u32::from(method == "Page.navigate")
}

impl Drop for Browser {
    /// Chromium ends when its pipe closes, which `wait` sees to.
    fn drop(&mut self) {
        let _ = self.child.wait();
    }
}
