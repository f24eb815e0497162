//! An API as a list of Lambda functions, each with its routes and what it may do.

use axum::{
    Json, Router,
    handler::Handler,
    http::{Method, StatusCode},
    middleware,
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, on},
};
use serde_json::Value;

use crate::{App, Operation, Problem, guards, openapi::Documented};

/// Something that a function does in AWS. The manifest turns each into IAM statements.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Read,
    Write,
    /// Changes an item without reading it: a lease, a counter or an outbox mark.
    Update,
    Publish,
    ListRules,
    SetTimers,
    QueueDeliveries,
    QueueLinear,
    QueueGitHub,
    OpenLanes,
    WakeLanes,
    WaitOnLanes,
    CloseLanes,
    /// Posts to workers' connections, and closes them.
    Ring,
    Secret,
    ReadObjects,
    /// A presigned URL has the rights of the function that signed it.
    WriteObjects,
    DeleteObjects,
    /// Counts requests for the rate limit.
    Meter,
}

impl Need {
    /// What changing a session takes. Reading one does too, since a read applies what is due.
    pub const SESSIONS: &[Self] = &[
        Self::Read,
        Self::Write,
        Self::Update,
        Self::Publish,
        Self::SetTimers,
        Self::OpenLanes,
        Self::WakeLanes,
        Self::Ring,
    ];
}

pub struct Route {
    pub method: Method,
    pub path: String,
    /// The path as the router takes it.
    pub pattern: String,
    summary: &'static str,
    tag: &'static str,
    /// Called only for the OpenAPI document, since it would slow every cold start.
    describe: fn(&'static str) -> Operation,
    pub handler: MethodRouter<App>,
    /// Whether it counts against the rate limit.
    pub limited: bool,
}

impl Route {
    pub fn operation(&self) -> Operation {
        let mut operation = (self.describe)(self.summary);
        operation.tag = self.tag;
        operation
    }

    /// The handler, behind the rate limit.
    pub fn guarded(&self, app: &App) -> MethodRouter<App> {
        let handler = self.handler.clone();
        if self.limited && app.settings.auth.rate_limit.is_some() {
            return handler.route_layer(middleware::from_fn_with_state(app.clone(), guards::rate));
        }
        handler
    }
}

pub struct Function {
    /// The function's handler setting.
    pub name: &'static str,
    pub needs: Vec<Need>,
    /// Whether a request may wait. Such a function's concurrency is capped, so that waiting
    /// callers cannot starve renewals.
    pub waits: bool,
    pub routes: Vec<Route>,
    /// The paths under which it gets every request that no other function has a route for.
    pub catches: Vec<&'static str>,
    prefix: String,
    tag: &'static str,
}

macro_rules! methods {
    ($($name:ident $method:ident),*) => {$(
        pub fn $name<H, T, D>(self, path: &str, handler: H, summary: &'static str) -> Self
        where
            H: Handler<T, App> + Documented<D>,
            T: 'static,
        {
            self.route(Method::$method, path, summary, H::operation, on(MethodFilter::$method, handler))
        }
    )*};
}

impl Function {
    pub fn new(name: &'static str, needs: &[Need]) -> Self {
        Self {
            name,
            needs: [needs, &[Need::Meter]].concat(),
            waits: false,
            routes: Vec::new(),
            catches: Vec::new(),
            prefix: String::new(),
            tag: "",
        }
    }

    pub fn also(mut self, needs: &[Need]) -> Self {
        self.needs.extend(needs);
        self
    }

    /// Its routes under `prefix` then share one greedy route at the gateway, and an unknown path
    /// there answers in this API's shape.
    pub fn catching(mut self, prefix: &'static str) -> Self {
        self.catches.push(prefix);
        self
    }

    pub fn waiting(self) -> Self {
        Self { waits: true, ..self }
    }

    /// The paths of the routes that follow are relative to `prefix`.
    pub fn at(self, prefix: &str) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Tells the routes that follow from others with the same summaries.
    pub fn tagged(self, tag: &'static str) -> Self {
        Self { tag, ..self }
    }

    /// Frees the route just added from the rate limit, because a claim's life depends on it.
    pub fn vital(mut self) -> Self {
        self.routes.last_mut().into_iter().for_each(|route| route.limited = false);
        self
    }

    /// Lets the last parameter of the route just added hold slashes, since the gateway turns `%2F`
    /// into one. The function must catch a prefix of the route.
    pub fn with_slashes(mut self) -> Self {
        if let Some(route) = self.routes.last_mut()
            && let Some(brace) = route.pattern.rfind('{')
        {
            route.pattern.insert(brace + 1, '*');
        }
        self
    }

    methods!(get GET, post POST, put PUT, patch PATCH, delete DELETE);

    fn route(
        mut self,
        method: Method,
        path: &str,
        summary: &'static str,
        describe: fn(&'static str) -> Operation,
        handler: MethodRouter<App>,
    ) -> Self {
        let path = format!("{}{path}", self.prefix);
        self.routes.push(Route {
            method,
            pattern: path.clone(),
            path,
            summary,
            tag: self.tag,
            describe,
            handler,
            limited: true,
        });
        self
    }
}

pub struct Api {
    pub title: &'static str,
    pub description: &'static str,
    /// The Lambda binary that all of its functions share.
    pub binary: &'static str,
    pub functions: Vec<Function>,
    /// Whether it takes fields that it does not know. It then says which they were.
    pub lenient: bool,
    /// An error in this API's shape.
    pub render_error: fn(&Problem) -> Value,
    /// Describes that shape, as an operation's reply.
    pub describe_error: fn(&mut Operation),
}

impl Api {
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.functions.iter().flat_map(|function| &function.routes)
    }

    /// Serves `routes`, which are some or all of this API's.
    pub fn router<'a>(
        &self,
        routes: impl Iterator<Item = (&'a str, MethodRouter<App>)>,
        app: App,
    ) -> Router {
        let router =
            routes.fold(Router::new(), |router, (path, handler)| router.route(path, handler));
        let router = if self.lenient {
            router.layer(middleware::from_fn(crate::extract::unread::tell))
        } else {
            router
        };
        self.finish(router).with_state(app)
    }

    /// Gives `router`'s errors this API's shape, and logs its requests.
    fn finish<S: Clone + Send + Sync + 'static>(&self, router: Router<S>) -> Router<S> {
        let render = self.render_error;
        router
            .method_not_allowed_fallback(async || {
                Problem::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "method_not_allowed",
                    "this route takes another method",
                )
            })
            .layer(middleware::map_response(guards::reply_size))
            .layer(middleware::map_response(move |response| async move {
                with_error_body(response, render)
            }))
            .layer(middleware::from_fn(crate::trace::request))
    }

    /// The answer for a path that is no route.
    pub fn not_found(&self) -> Router {
        self.finish(Router::new().fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "no_such_route", "no such route")
        }))
    }
}

fn with_error_body(response: Response, render: fn(&Problem) -> Value) -> Response {
    let Some(body) = response.extensions().get::<Problem>().map(render) else { return response };
    let (mut parts, _) = response.into_parts();
    parts.headers.remove(axum::http::header::CONTENT_LENGTH);
    (parts, Json(body)).into_response()
}
