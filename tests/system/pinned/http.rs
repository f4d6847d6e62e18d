//! The shape of a daemon's HTTP replies, its metrics and its OpenAPI description.

use std::time::Duration;

use covenant_chain::Endpoint;
use reqwest::Method;
use reqwest::header::{ALLOW, CONTENT_TYPE, HeaderName};
use serde_json::Value;

use super::json::with_case;
use super::snapshot::Snapshot;
use crate::rig::until;

/// One daemon's HTTP server.
pub(super) struct Server {
    role: &'static str,
    url: String,
    client: reqwest::Client,
}

struct Reply {
    status: u16,
    content_type: String,
    allow: String,
    text: String,
}

impl Reply {
    /// The body, or null if it is not JSON.
    fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }
}

impl Server {
    /// Waits until the server at `url` answers.
    pub(super) async fn reach(role: &'static str, url: &str) -> Self {
        let url = url.trim_end_matches('/').to_owned();
        let client = Endpoint::new(&url, Duration::from_secs(60)).unwrap().client;
        until!(client.get(format!("{url}/healthz")).send().await.is_ok());
        Self { role, url, client }
    }

    async fn call(&self, method: Method, target: &str, body: Option<&Value>) -> Reply {
        let mut request = self.client.request(method, format!("{}{target}", self.url));
        if let Some(body) = body {
            request = request.json(body);
        }
        let response = request.send().await.unwrap();
        let header = |name: HeaderName| match response.headers().get(name) {
            Some(value) => value.to_str().unwrap().to_owned(),
            None => String::new(),
        };
        Reply {
            status: response.status().as_u16(),
            content_type: header(CONTENT_TYPE),
            allow: header(ALLOW),
            text: response.text().await.unwrap(),
        }
    }
}

/// The path of `target`, with a placeholder for each id or number in it.
fn route(target: &str) -> String {
    let path = target.split('?').next().unwrap();
    let segments: Vec<_> = path
        .split('/')
        .map(|segment| match segment {
            _ if segment.len() == 64 => "{hex}",
            _ if segment.parse::<u64>().is_ok() => "{number}",
            _ => segment,
        })
        .collect();
    segments.join("/")
}

impl Snapshot {
    pub(super) async fn get(&mut self, case: &str, server: &Server, target: &str) -> Value {
        self.get_when(case, server, target, |_| true).await
    }

    /// Asks until the reply is `ready`, and records only that one.
    pub(super) async fn get_when(
        &mut self,
        case: &str,
        server: &Server,
        target: &str,
        ready: impl Fn(&Value) -> bool,
    ) -> Value {
        let mut reply;
        until!({
            reply = server.call(Method::GET, target, None).await;
            ready(&reply.json())
        });
        self.reply(case, server, "GET", target, &reply).await
    }

    pub(super) async fn post(
        &mut self,
        case: &str,
        server: &Server,
        target: &str,
        body: &Value,
    ) -> Value {
        let reply = server.call(Method::POST, target, Some(body)).await;
        self.reply(case, server, "POST", target, &reply).await
    }

    async fn reply(
        &mut self,
        case: &str,
        server: &Server,
        method: &str,
        target: &str,
        reply: &Reply,
    ) -> Value {
        let section = with_case(&format!("{} {method} {}", server.role, route(target)), case);
        self.add(&section, "status", reply.status.to_string());
        // A semicolon would split the property in two.
        self.add(&section, "type", reply.content_type.replace("; ", ";"));
        let value = reply.json();
        if let Some(tag) = value["error"]["tag"].as_str() {
            self.add(&section, "error tag", tag);
        }
        if !value.is_null() {
            self.shape(&section, &value);
        }
        self.methods(server, target).await;
        value
    }

    /// Records a route's methods, which the server lists when it refuses another.
    async fn methods(&mut self, server: &Server, target: &str) {
        let refusal = server.call(Method::OPTIONS, target, None).await;
        let section = format!("{} routes", server.role);
        for method in refusal.allow.split(',').filter(|method| !method.is_empty()) {
            self.add(&section, &route(target), method);
        }
    }

    /// Records the probes of a daemon once it is ready, and its answers to a wrong path or method.
    pub(super) async fn probes(&mut self, server: &Server) {
        for target in ["/healthz", "/readyz"] {
            let mut reply;
            until!({
                reply = server.call(Method::GET, target, None).await;
                reply.status == 200
            });
            self.reply("", server, "GET", target, &reply).await;
            let section = format!("{} GET {target}", server.role);
            self.add(&section, "body", format!("{:?}", reply.text));
        }
        self.get("", server, "/metrics").await;
        self.get("", server, "/no-such-route").await;
        let refusal = server.call(Method::POST, "/healthz", None).await;
        self.reply("", server, "POST", "/healthz", &refusal).await;
    }

    /// Records every metric's type and labels, once the `awaited` ones have a value.
    ///
    /// A metric is absent while it has no value. So a test must await, at some point, each metric
    /// that its daemon shows only at times.
    pub(super) async fn metrics(&mut self, server: &Server, awaited: &[&str]) {
        let mut text;
        until!({
            text = server.call(Method::GET, "/metrics", None).await.text;
            awaited
                .iter()
                .all(|name| text.contains(&format!("# TYPE covenant_{name} ")))
        });
        let section = format!("{} metrics", server.role);
        let mut metric = "";
        for line in text.lines() {
            if let Some(declaration) = line.strip_prefix("# TYPE ") {
                let (name, kind) = declaration.split_once(' ').unwrap();
                self.add(&section, name, kind);
                metric = name;
            } else if !line.starts_with('#')
                && let Some((_, labels)) = line.split_once('{')
            {
                for label in labels.split("\",") {
                    let (name, _) = label.split_once('=').unwrap();
                    self.add(&section, metric, format!("label {name}"));
                }
            }
        }
    }

    /// Records every value in the server's OpenAPI description, except its prose.
    pub(super) async fn openapi(&mut self, server: &Server) {
        let target = "/openapi.json";
        let mut description = server.call(Method::GET, target, None).await.json();
        // This holds the title, and a version that rises with every release.
        description.as_object_mut().unwrap().remove("info");
        self.values(&format!("{} GET {target}", server.role), "", &description);
        self.methods(server, target).await;
    }

    fn values(&mut self, section: &str, path: &str, value: &Value) {
        match value {
            Value::Object(fields) if !fields.is_empty() => {
                for (key, field) in fields {
                    let is_prose = ["description", "summary"].contains(&key.as_str());
                    if is_prose && field.is_string() {
                        continue;
                    }
                    self.values(section, &format!("{path}.{key}"), field);
                }
            }
            Value::Array(items) if !items.is_empty() => {
                for (position, item) in items.iter().enumerate() {
                    // Parameters are known by name, alternatives by position, and scalars form a set.
                    let key = match item["name"].as_str() {
                        Some(name) => name.to_owned(),
                        None if item.is_object() => position.to_string(),
                        None => String::new(),
                    };
                    self.values(section, &format!("{path}[{key}]"), item);
                }
            }
            _ => self.add(section, path, value.to_string()),
        }
    }
}
