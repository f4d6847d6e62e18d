//! Headless Chromium with the screen of a phone or a desktop, driven through WebDriver.

use std::path::Path;
use std::time::Duration;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use covenant_chain::Endpoint;
use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use super::{require_program, until};

/// If this variable names a folder, a picture of each page that is opened is saved there.
const SCREENSHOTS_VARIABLE: &str = "SCREENSHOTS";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Screen {
    Phone,
    Desktop,
}

impl Screen {
    fn width_px(self) -> u32 {
        match self {
            Self::Phone => 360,
            Self::Desktop => 1_280,
        }
    }
}

/// All but the first two keep the browser from calling anyone by itself.
const FLAGS: [&str; 7] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
];

pub(crate) struct Browser {
    endpoint: Endpoint,
    /// The path of the WebDriver session, to which each call adds its own.
    session: String,
    screen: Screen,
    driver: Child,
}

impl Browser {
    pub(crate) async fn start(profile: &Path, screen: Screen) -> Self {
        let chromium = require_program("chromium");
        let address = covenant_devnet::free_port().unwrap();
        let driver = Command::new(require_program("chromedriver"))
            .arg(format!("--port={}", address.port()))
            .arg("--silent")
            // In a group of its own, the driver can be killed together with the browser.
            .process_group(0)
            .spawn()
            .unwrap();
        let mut browser = Self {
            endpoint: Endpoint::new(&address.to_string(), Duration::from_secs(120)).unwrap(),
            session: "session".into(),
            screen,
            driver,
        };
        until!(std::net::TcpStream::connect(address).is_ok());

        let mut args = FLAGS.map(str::to_owned).to_vec();
        args.push(format!("--user-data-dir={}", profile.display()));
        // Chromium does not start as root with its sandbox.
        if geteuid().is_root() {
            args.push("--no-sandbox".into());
        }
        let options = json!({
            "binary": chromium,
            "args": args,
            "mobileEmulation": {"deviceMetrics": {"width": screen.width_px(), "height": 740}},
        });
        let wanted = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}});
        let session = browser.call("", wanted).await;
        browser.session = format!("session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        let url = format!("{}{}{path}", self.endpoint.url, self.session);
        let response = self.endpoint.client.post(url).json(&body).send().await;
        let mut reply: Value = response.unwrap().json().await.unwrap();
        reply["value"].take()
    }

    async fn eval(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.call("/execute/sync", script).await
    }

    async fn save_screenshot(&self) {
        let Some(folder) = std::env::var_os(SCREENSHOTS_VARIABLE) else {
            return;
        };
        let whole_page = json!({
            "cmd": "Page.captureScreenshot",
            "params": {"captureBeyondViewport": true},
        });
        let picture = self.call("/goog/cdp/execute", whole_page).await;
        let png = BASE64_STANDARD.decode(picture["data"].as_str().unwrap());
        let title = self.eval("document.title.split(' · ')[0]").await;
        let name = format!("{:?} {}.png", self.screen, title.as_str().unwrap());
        std::fs::write(Path::new(&folder).join(name), png.unwrap()).unwrap();
    }

    /// Opens a page and returns its text, with single spaces between the words.
    ///
    /// Asserts that the page fits the screen, is styled, has no script and has loaded nothing from
    /// elsewhere.
    pub(crate) async fn open(&self, url: &str) -> String {
        self.call("/url", json!({"url": url})).await;
        let width = self.eval("document.documentElement.scrollWidth").await;
        self.save_screenshot().await;
        assert_eq!(width, self.screen.width_px(), "{url}");
        let header_display = "getComputedStyle(document.querySelector('header')).display";
        assert_eq!(self.eval(header_display).await, "flex");
        assert_eq!(self.eval("document.scripts.length").await, 0);
        let foreign = "performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin))";
        assert_eq!(self.eval(foreign).await, json!([]));

        let text = self.eval("document.body.innerText").await;
        let words: Vec<_> = text.as_str().unwrap().split_whitespace().collect();
        words.join(" ")
    }

    /// Opens the target of the link that the CSS `selector` finds.
    pub(crate) async fn follow(&self, selector: &str) -> String {
        let url = self
            .eval(&format!("document.querySelector('{selector}').href"))
            .await;
        self.open(url.as_str().unwrap()).await
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if let Some(pid) = self.driver.id()
            && let Some(group) = Pid::from_raw(pid.cast_signed())
        {
            _ = kill_process_group(group, Signal::KILL);
        }
    }
}
