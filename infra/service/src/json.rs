//! Reading a request's JSON in bounded memory.

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, Request};
use covenant_config::kit::check_json;
use serde::de::DeserializeOwned;

use crate::Failure;

/// Like axum's `Json`, but it first refuses a body that would swell when it is parsed.
#[doc(hidden)]
#[derive(Debug)]
pub struct BoundedJson<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for BoundedJson<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        let (head, body) = request.into_parts();
        let with = |body| Request::from_parts(head.clone(), body);
        let bytes = Bytes::from_request(with(body), state).await;
        let bytes = bytes.map_err(|rejection| Failure::malformed(&rejection.body_text()))?;
        check_json(&bytes).map_err(|why| Failure::malformed(&why.to_string()))?;
        let Json(value) = Json::from_request(with(Body::from(bytes)), state).await?;
        Ok(Self(value))
    }
}
