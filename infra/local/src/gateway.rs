//! Stands in for API Gateway: one listener in front of every function's routes.

use axum::{
    Json, Router,
    body::Body,
    extract::Request,
    http::{Method, StatusCode, header::*},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
    serve::ListenerExt,
};
use futures::StreamExt;
use leasehold_domain::limits::REQUEST_BYTES;
use leasehold_http::App;
use serde_json::Value;
use tokio::net::TcpListener;
use tower::ServiceExt;

use crate::{FUNCTION, issuer::JWKS_PATH};

/// A body is read this far even if it will be refused, so that its sender gets the answer
/// instead of a broken pipe.
const DRAINED_BYTES: usize = 16 * REQUEST_BYTES;

/// `unbuffered` has the bucket and the doorbell.
pub(crate) fn router(app: App, jwks: Value, unbuffered: Router) -> Router {
    let apis = leasehold_manifest::served();
    let mut router = Router::new().route(JWKS_PATH, get(Json(jwks)));
    for api in &apis {
        let routes = api
            .functions
            .iter()
            .flat_map(|function| function.routes.iter().map(move |route| (function.name, route)));
        let routes = routes.map(|(name, route)| {
            let as_function = middleware::from_fn(move |request: Request, next: Next| {
                FUNCTION.scope(name, next.run(request))
            });
            (route.pattern.as_str(), route.guarded(&app).route_layer(as_function))
        });
        router = router.merge(api.router(routes, app.clone()));
    }
    let mut catchers = Vec::from_iter(apis.first().map(|own| (String::new(), own.not_found())));
    for api in &apis {
        let prefixes = api.functions.iter().flat_map(|function| &function.catches);
        catchers.extend(prefixes.map(|prefix| (format!("{prefix}/"), api.not_found())));
    }
    router = router.fallback(async move |request: Request| {
        let fitting =
            catchers.iter().filter(|(prefix, _)| request.uri().path().starts_with(prefix));
        let catcher =
            fitting.max_by_key(|(prefix, _)| prefix.len()).map(|(_, catcher)| catcher.clone());
        catcher.unwrap_or_default().oneshot(request).await
    });
    router.layer(middleware::map_request(buffer)).layer(middleware::from_fn(cors)).merge(unbuffered)
}

pub(crate) async fn serve(listener: TcpListener, router: Router) {
    let listener = listener.tap_io(|connection| drop(connection.set_nodelay(true)));
    if let Err(error) = axum::serve(listener, router).await {
        tracing::error!(%error, "the gateway stopped");
    }
}

/// Keeps a little more than the limit, which is enough for the handler to refuse it.
async fn buffer(request: Request) -> Result<Request, StatusCode> {
    let (parts, body) = request.into_parts();
    let (mut chunks, mut kept, mut read) = (body.into_data_stream(), Vec::new(), 0);
    while read < DRAINED_BYTES
        && let Some(chunk) = chunks.next().await
    {
        // Half a body must never pass for a whole one.
        let chunk = chunk.map_err(|_| StatusCode::BAD_REQUEST)?;
        read += chunk.len();
        if kept.len() <= REQUEST_BYTES {
            kept.extend_from_slice(&chunk);
        }
    }
    Ok(Request::from_parts(parts, Body::from(kept)))
}

/// Any origin may call with a bearer token. Cookies are not allowed across origins.
async fn cors(request: Request, next: Next) -> Response {
    let Some(origin) = request.headers().get(ORIGIN).cloned() else {
        return next.run(request).await;
    };
    let asked = request.headers().get(ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let mut response = match request.method() {
        &Method::OPTIONS => {
            ([(ACCESS_CONTROL_ALLOW_METHODS, "*")], StatusCode::NO_CONTENT).into_response()
        }
        _ => next.run(request).await,
    };
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(VARY, ORIGIN.into());
    headers.extend(asked.map(|asked| (ACCESS_CONTROL_ALLOW_HEADERS, asked)));
    response
}
