//! Ordered reads of one partition of the table or of an index. Nothing scans.

use std::marker::PhantomData;

use aws_sdk_dynamodb::types::AttributeValue;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use leasehold_domain::id::Digest;

use crate::{
    Error, Key, RawKey, Record, Store, Stored, codec,
    codec::Item,
    schema::{self, Index},
};

/// A filtered list reads at most this many pages, then returns what it has with a cursor.
const MOST_PAGES: usize = 20;
const FILTERED_PAGE: usize = 1000;
const LONGEST_SORT_KEY: usize = 1024;

/// The `T`s whose sort values lie between two bounds, both included.
#[derive(Debug)]
pub struct Range<T> {
    index: Option<Index>,
    partition: String,
    low: String,
    high: String,
    descending: bool,
    of: PhantomData<fn() -> T>,
}

impl<T> Range<T> {
    pub(crate) fn table(partition: String, prefix: &str) -> Self {
        let (low, high) = (prefix.to_owned(), format!("{prefix}{}", char::MAX));
        Self { index: None, partition, low, high, descending: false, of: PhantomData }
    }

    pub(crate) fn index(index: Index, partition: String) -> Self {
        // A key may not be empty, and none of ours sorts before this.
        Self { index: Some(index), low: "!".into(), ..Self::table(partition, "") }
    }

    pub(crate) fn from(self, low: String) -> Self {
        Self { low, ..self }
    }

    pub(crate) fn to(self, high: String) -> Self {
        Self { high, ..self }
    }

    pub(crate) fn partition(&self) -> &str {
        &self.partition
    }

    pub fn untyped(self) -> Range<()> {
        let Self { index, partition, low, high, descending, .. } = self;
        Range { index, partition, low, high, descending, of: PhantomData }
    }

    pub fn newest_first(self) -> Self {
        Self { descending: true, ..self }
    }

    fn sort_attribute(&self) -> &'static str {
        self.index.map_or(schema::SORT, |index| index.sort)
    }

    /// A cursor is a sort value behind a check that ties it to this partition.
    fn cursor(&self, sort: &str) -> String {
        let check = Digest::derive(&[&self.partition, sort]).hex();
        URL_SAFE_NO_PAD.encode(format!("{}{sort}", &check[..6]))
    }

    fn position(&self, cursor: &str) -> Result<String, Error> {
        let text =
            URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let sort = text.as_deref().and_then(|text| text.get(6..)).ok_or(Error::BadCursor)?;
        let inside = (self.low.as_str()..=self.high.as_str()).contains(&sort);
        if inside && sort.len() <= LONGEST_SORT_KEY && self.cursor(sort) == cursor {
            return Ok(sort.to_owned());
        }
        Err(Error::BadCursor)
    }
}

#[derive(Debug, Clone)]
pub struct PageRequest {
    pub limit: usize,
    pub cursor: Option<String>,
}

impl PageRequest {
    pub fn first(limit: usize) -> Self {
        Self { limit, cursor: None }
    }
}

#[derive(Debug, Clone)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Absent at the end. A page before the end can be short, or empty.
    pub next: Option<String>,
}

impl<T> Page<T> {
    pub fn map<U>(self, each: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(each).collect(), next: self.next }
    }

    pub fn with<U>(&self, items: Vec<U>) -> Page<U> {
        Page { items, next: self.next.clone() }
    }
}

/// An index entry. It may be out of date, so it is only a candidate.
#[derive(Debug, Clone)]
pub struct Hit<T> {
    pub key: Key<T>,
    pub sort: String,
}

type Filter<'a> = Option<&'a (dyn Fn(&str) -> bool + Sync)>;

impl Store {
    /// An item that cannot be read is logged and left out.
    pub async fn list<T: Record>(
        &self,
        range: &Range<T>,
        page: &PageRequest,
    ) -> Result<Page<Stored<T>>, Error> {
        if range.index.is_some() {
            let hits = self.hits(range, page, None).await?.map(|hit| hit.key);
            return Ok(hits.with(self.get_all(&hits.items).await?));
        }
        let Page { items, next } = self.read(range, page).await?;
        Ok(Page { items: items.into_iter().filter_map(|(_, value)| value).collect(), next })
    }

    /// A range of the table itself: each key, with its value if that can be read.
    pub async fn read<T: Record>(
        &self,
        range: &Range<T>,
        page: &PageRequest,
    ) -> Result<Page<(RawKey, Option<Stored<T>>)>, Error> {
        let found = self.query(range, page, None).await?;
        let mut items = Vec::new();
        for mut item in found.items {
            self.join_chunks(&mut item).await?;
            items.push((RawKey::of(&item)?, Stored::if_readable(&item.into())));
        }
        Ok(Page { items, next: found.next })
    }

    /// The whole of a range that is known to be small.
    pub async fn list_all<T: Record>(&self, range: &Range<T>) -> Result<Vec<Stored<T>>, Error> {
        let (mut all, mut request) = (Vec::new(), PageRequest::first(FILTERED_PAGE));
        loop {
            let page = self.list(range, &request).await?;
            all.extend(page.items);
            request.cursor = page.next;
            if request.cursor.is_none() {
                return Ok(all);
            }
        }
    }

    /// Keys without their items. `keep` chooses among them by sort value.
    pub async fn hits<T>(
        &self,
        range: &Range<T>,
        page: &PageRequest,
        keep: Filter<'_>,
    ) -> Result<Page<Hit<T>>, Error> {
        let found = self.query(range, page, keep).await?;
        let hits = found.items.iter().map(|item| {
            let RawKey { pk, sk } = RawKey::of(item)?;
            Ok(Hit {
                key: Key::new(pk, sk),
                sort: codec::text(item, range.sort_attribute())?.into(),
            })
        });
        Ok(found.with(hits.collect::<Result<_, Error>>()?))
    }

    pub(crate) async fn query<T>(
        &self,
        range: &Range<T>,
        page: &PageRequest,
        keep: Filter<'_>,
    ) -> Result<Page<Item>, Error> {
        let after = page.cursor.as_deref().map(|cursor| range.position(cursor)).transpose()?;
        let (low, high) = match &after {
            Some(after) if range.descending => (&range.low, after),
            Some(after) => (after, &range.high),
            None => (&range.low, &range.high),
        };
        let sort = |item: &Item| codec::text(item, range.sort_attribute()).map(str::to_owned);
        let (mut items, mut start): (Vec<Item>, Option<Item>) = (Vec::new(), None);
        if low > high {
            return Ok(Page { items, next: None });
        }
        for round in 0..MOST_PAGES {
            // One more than asked for shows whether this page is the last; the cursor's own
            // item comes back too.
            let wanted = page.limit + 1 + usize::from(after.is_some());
            let limit =
                if round > 0 && keep.is_some() { wanted.max(FILTERED_PAGE) } else { wanted };
            let request = self
                .client
                .query()
                .table_name(&self.table)
                .set_index_name(range.index.map(|index| index.name.into()))
                .consistent_read(range.index.is_none())
                .key_condition_expression("#p = :p AND #s BETWEEN :low AND :high")
                .expression_attribute_names(
                    "#p",
                    range.index.map_or(schema::PARTITION, |i| i.partition),
                )
                .expression_attribute_names("#s", range.sort_attribute())
                .expression_attribute_values(":p", AttributeValue::S(range.partition.clone()))
                .expression_attribute_values(":low", AttributeValue::S(low.clone()))
                .expression_attribute_values(":high", AttributeValue::S(high.clone()))
                .scan_index_forward(!range.descending)
                .limit(i32::try_from(limit).unwrap_or(i32::MAX))
                .set_exclusive_start_key(start.take());
            let reply = Box::pin(request.send()).await?;
            for item in reply.items.into_iter().flatten() {
                let at = sort(&item)?;
                if Some(&at) != after.as_ref() && keep.is_none_or(|keep| keep(&at)) {
                    items.push(item);
                }
            }
            if items.len() > page.limit {
                items.truncate(page.limit);
                let next = items.last().map(sort).transpose()?.map(|last| range.cursor(&last));
                return Ok(Page { items, next });
            }
            start = reply.last_evaluated_key;
            if start.is_none() {
                break;
            }
        }
        Ok(Page {
            items,
            next: start.as_ref().map(sort).transpose()?.map(|last| range.cursor(&last)),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_cursor_is_read_by_its_own_list_only(sort in "task#.{0,40}", cut in 0..8_usize, noise in ".*") {
            let (own, other) = (Range::<()>::table("a".into(), "task#"), Range::<()>::table("b".into(), "task#"));
            let cursor = own.cursor(&sort);
            prop_assert_eq!(own.position(&cursor).ok(), Some(sort));
            prop_assert!(other.position(&cursor).is_err());
            prop_assert!(own.position(&cursor[..cursor.len() - 1 - cut]).is_err());
            prop_assert!(own.position(&noise).is_err() && own.position(&URL_SAFE_NO_PAD.encode(noise)).is_err());
        }
    }
}
