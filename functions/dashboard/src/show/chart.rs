//! Bar charts, drawn on the server. The style sheet knows their colours, and gives each its
//! theme's.

use leasehold_domain::{Error, Result};
use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;

use crate::widgets::table;

const SIZE: (u32, u32) = (360, 170);
const GRID: RGBColor = RGBColor(0xDF, 0xE2, 0xE8);

/// A class of the style sheet's, and its colour in the light theme.
#[derive(Clone, Copy)]
pub struct Tint(&'static str, RGBColor);

impl Tint {
    pub const BLUE: Self = Self("blue", RGBColor(0x30, 0x56, 0xD3));
    pub const GREEN: Self = Self("green", RGBColor(0x14, 0x73, 0x3C));
    pub const AMBER: Self = Self("yellow", RGBColor(0x8A, 0x5A, 0x00));
    pub const RED: Self = Self("red", RGBColor(0xB9, 0x26, 0x30));
    pub const GREY: Self = Self("muted", RGBColor(0x5D, 0x65, 0x75));
}

pub struct Series {
    pub name: &'static str,
    pub tint: Tint,
    /// One for each label. The last few may be missing.
    pub values: Vec<f64>,
}

pub struct Chart {
    pub title: &'static str,
    /// What it comes to, in a few words.
    pub gist: String,
    pub labels: Vec<String>,
    /// They are stacked.
    pub series: Vec<Series>,
    pub budget: Option<f64>,
    /// The axis goes at least this high, so that its steps are whole.
    pub least_top: f64,
    pub format: fn(f64) -> String,
}

impl Chart {
    pub fn show(&self) -> Result<Markup> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(Error::internal)?;
        let headings: Vec<_> =
            ["UTC"].into_iter().chain(self.series.iter().map(|it| it.name)).collect();
        let filled = self.series.first().map_or(0, |series| series.values.len());
        let rows = html! {
            @for (index, label) in self.labels.iter().enumerate().take(filled) {
                tr { td { (label) } @for series in &self.series { td { ((self.format)(series.values[index])) } } }
            }
        };
        Ok(html! {
            section.card.chart {
                h2 { (self.title) }
                p.muted { (self.gist) }
                div role="img" aria-label={ (self.title) ": " (self.gist) } { (PreEscaped(svg)) }
                p.legend {
                    @for series in &self.series { span class={ "health " (series.tint.0) } { (series.name) } }
                    @if self.budget.is_some() { span.budget.red { "Budget" } }
                }
                details { summary.muted { "As a table" } (table(&headings, rows)) }
            }
        })
    }

    fn draw(
        &self,
        svg: &mut String,
    ) -> std::result::Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let count = self.labels.len();
        let total = |index| self.series.iter().filter_map(|it| it.values.get(index)).sum::<f64>();
        let top = (0..count).map(total).chain(self.budget).fold(self.least_top, f64::max) * 1.08;
        let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        // A bar is centred on its number, which is where its label goes.
        let mut chart = ChartBuilder::on(&area)
            .margin_top(6)
            .margin_right(14)
            .x_label_area_size(22)
            .y_label_area_size(58)
            .build_cartesian_2d(-0.5..count as f64 - 0.5, 0.0..top)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GRID)
            .label_style(("sans-serif", 15, &Tint::GREY.1))
            .x_labels(6)
            .y_labels(5)
            .x_label_formatter(&|at| {
                self.labels.get(at.round() as usize).cloned().unwrap_or_default()
            })
            .y_label_formatter(&|value| (self.format)(*value))
            .draw()?;
        let mut bases = vec![0.0; count];
        for Series { tint, values, .. } in &self.series {
            let bars =
                values.iter().zip(&mut bases).enumerate().filter(|(_, (value, _))| **value > 0.0);
            chart.draw_series(bars.map(|(index, (value, base))| {
                let corners = [(index as f64 - 0.38, *base), (index as f64 + 0.38, *base + value)];
                *base += value;
                Rectangle::new(corners, tint.1.filled())
            }))?;
        }
        let across = |usd| {
            PathElement::new([(-0.5, usd), (count as f64 - 0.5, usd)], Tint::RED.1.stroke_width(2))
        };
        chart.draw_series(self.budget.map(across))?;
        area.present()
    }
}
