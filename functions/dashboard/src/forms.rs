//! What forms have in common: their proof, their fields, and reading what was typed.

use std::str::FromStr;

use leasehold_auth::Visitor;
use leasehold_domain::{
    Error, Result,
    id::EventId,
    limits::shorten,
    repository::Named,
    spending::{Budget, Period},
};
use maud::{Markup, html};
use serde::Deserialize;

/// The hidden fields of every form.
pub fn proof(visitor: &Visitor) -> Markup {
    html! {
        input type="hidden" name="csrf" value=(visitor.csrf);
        input type="hidden" name="once" value=(EventId::generate());
    }
}

/// A browser sends every line break as CR LF.
pub fn typed(text: &str) -> String {
    text.replace("\r\n", "\n")
}

/// `None` if the field was left empty.
pub fn given(text: &str) -> Option<String> {
    Some(typed(text.trim())).filter(|text| !text.is_empty())
}

pub fn number<T: FromStr>(label: &str, text: &str) -> Result<Option<T>> {
    let refuse =
        |_| Error::invalid(format!("{label} must be a number, not {:?}", shorten(text, 40)));
    given(text).map(|text| text.parse().map_err(refuse)).transpose()
}

pub fn text_field(label: &str, name: &str, value: Option<&str>) -> Markup {
    html! { label { (label) input type="text" name=(name) value=[value] autocomplete="off"; } }
}

pub fn dollars_field(label: &str, name: &str, usd: Option<f64>) -> Markup {
    html! { label { (label) input type="number" name=(name) value=[usd] min="0" step="any" placeholder="None"; } }
}

#[derive(Deserialize)]
pub struct BudgetFields {
    usd: String,
    period: Period,
}

impl BudgetFields {
    pub fn show(budget: Option<Budget>) -> Markup {
        let is_daily = budget.is_some_and(|budget| budget.period == Period::Day);
        html! {
            (dollars_field("Budget in dollars", "usd", budget.map(|budget| budget.usd)))
            label { "Period" select name="period" {
                option value="month" selected[!is_daily] { "each month" }
                option value="day" selected[is_daily] { "each day" }
            } }
        }
    }

    pub fn read(&self) -> Result<Option<Budget>> {
        Ok(number("the budget", &self.usd)?.map(|usd| Budget { usd, period: self.period }))
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct RepositoryFields {
    repository: String,
    reference: String,
    token: String,
    forget_token: Option<String>,
    delivery: Delivery,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Delivery {
    #[default]
    Diff,
    Push,
    PullRequest,
}

impl RepositoryFields {
    pub fn show(saved: Option<&Named>, hint: &str) -> Markup {
        let has_token = saved.is_some_and(|saved| saved.token.is_some());
        let pushes = saved.is_some_and(|saved| saved.push == Some(true));
        let opens = saved.is_some_and(|saved| saved.pull_request == Some(true));
        html! {
            fieldset {
                legend { "Repository" }
                p.muted { (hint) }
                div.fields {
                    (text_field("Repository URL", "repository", saved.map(|saved| saved.url.as_str())))
                    (text_field("Branch, tag or commit", "reference", saved.and_then(|saved| saved.reference.as_deref())))
                    label { "Access token" input type="password" name="token" autocomplete="new-password" placeholder=[has_token.then_some("Saved for this URL")]; }
                    label { "The work becomes" select name="delivery" {
                        option value="diff" { "a diff" }
                        option value="push" selected[pushes && !opens] { "a pushed branch" }
                        option value="pull_request" selected[opens] { "a draft pull request" }
                    } }
                }
                @if has_token { label.check { input type="checkbox" name="forget_token"; "Forget the saved token" } }
            }
        }
    }

    /// `saved` supplies what the form has no field for, and the token while the URL is the same.
    pub fn read(&self, saved: Option<&Named>) -> Result<Option<Named>> {
        let (reference, token) = (given(&self.reference), given(&self.token));
        let Some(url) = given(&self.repository) else {
            let says_more =
                reference.is_some() || token.is_some() || self.delivery != Delivery::Diff;
            if says_more && saved.is_none() {
                return Err(Error::invalid(
                    "give the repository's URL, or leave its other fields alone",
                ));
            }
            return Ok(None);
        };
        let saved = saved.cloned().unwrap_or_default();
        let kept = saved.token.filter(|_| saved.url == url && self.forget_token.is_none());
        let token = token.or(kept);
        Ok(Some(Named {
            url,
            reference,
            path: saved.path,
            push: Some(self.delivery != Delivery::Diff),
            pull_request: (self.delivery == Delivery::PullRequest).then_some(true),
            username: saved.username.filter(|_| token.is_some()),
            token,
        }))
    }
}
