//! Makes one schema of the surveys of a table's files.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, plan_err};

use crate::columns::Finding;
use crate::dates::Dates;
use crate::fault::{Fault, quoted};
use crate::moments::{FIRST_SHORT_YEAR, ORDERS, Order};
use crate::options::{Options, Which};
use crate::survey::Survey;
use crate::written::Written;

/// Each note comes with the survey of the file that it is about.
pub(crate) type Notes<'a> = Vec<(&'a Survey, Fault)>;

pub(crate) fn schema_of<'a>(
    surveys: &'a [Arc<Survey>],
    options: &Options,
    is_plain: bool,
) -> Result<(Schema, Notes<'a>)> {
    let mut columns = HashMap::<&[String], Vec<(&Survey, &Finding)>>::new();
    for survey in surveys {
        survey
            .findings
            .iter()
            .for_each(|finding| columns.entry(&finding.path).or_default().push((survey, finding)));
    }
    let all = || surveys.iter().flat_map(|survey| &survey.findings);
    if all().any(|finding| finding.decimal_separator == ',' && finding.null_word.is_none())
        && let Some(finding) = all().find(|finding| finding.has_guessed_point && finding.null_word.is_none())
    {
        return plan_err!(
            "one file has decimal commas, and in another the points in column {} could be of either kind; \
             set the option decimal_separator in CREATE EXTERNAL TABLE",
            finding.path.join(".")
        );
    }
    let mut fields = merged(surveys.iter().flat_map(|survey| survey.schema.fields()))?;
    if fields.is_empty() {
        return plan_err!("there is no object with a key");
    }
    let custom = options.formats.order().or_else(|| customary_order(all()));
    let mut typing = Typing { columns, custom, is_plain, options, notes: Vec::new() };
    for (place, field) in fields.iter_mut().enumerate() {
        *field = match options.type_of(place, field.name()) {
            Some(given) => field.clone().with_data_type(given),
            None if field.data_type().is_null() => field.clone().with_data_type(DataType::Utf8),
            None => typing.typed(field.clone(), &[]),
        };
    }
    for (which, _) in &options.types {
        if !fields.iter().enumerate().any(|(place, field)| which.is(place, field.name())) {
            let names = Vec::from_iter(fields.iter().map(|field| quoted(field.name()))).join(", ");
            return match which {
                Which::Name(name) => {
                    plan_err!("a type is given for column {}, but there are only {names}", quoted(name))
                }
                Which::Place(_) => {
                    plan_err!("{} types are given, but there are only {names}", options.types.len())
                }
            };
        }
    }
    Ok((Schema::new(fields), typing.notes))
}

/// The order that some columns' dates show, if none shows another.
pub(crate) fn customary_order<'a>(findings: impl Iterator<Item = &'a Finding>) -> Option<Order> {
    let mut orders = findings.filter_map(|finding| finding.dates.as_ref()?.evident_order());
    orders.next().filter(|&first| orders.all(|order| order == first))
}

struct Typing<'a, 'b> {
    /// By their paths.
    columns: HashMap<&'a [String], Vec<(&'a Survey, &'a Finding)>>,
    custom: Option<Order>,
    is_plain: bool,
    options: &'b Options,
    notes: Notes<'a>,
}

impl<'a> Typing<'a, '_> {
    /// `field` has its plain type.
    fn typed(&mut self, field: Field, above: &[String]) -> Field {
        let path = [above, std::slice::from_ref(field.name())].concat();
        if let DataType::Struct(parts) = field.data_type().clone() {
            let parts = parts.iter().map(|part| self.typed(Field::clone(part), &path));
            return field.with_data_type(DataType::Struct(parts.collect()));
        }
        let found = self.columns.remove(&path[..]).unwrap_or_default();
        let is_open = field.data_type().is_string()
            || field.data_type().is_integer() && self.options.formats.all().next().is_some();
        if let Some(richer) = (is_open && !self.is_plain).then(|| self.richer(&field, &found)).flatten() {
            return richer;
        }
        let surprise = |&(survey, finding): &(&'a Survey, &Finding)| {
            Some((survey, finding.surprise.clone().filter(|_| finding.rich.is_string())?))
        };
        self.notes.extend(found.iter().find_map(surprise).filter(|_| field.data_type().is_string()));
        field
    }

    fn richer(&mut self, field: &Field, found: &[(&'a Survey, &'a Finding)]) -> Option<Field> {
        let findings = || found.iter().map(|&(_, finding)| finding);
        let filled = || findings().filter(|finding| !finding.rich.is_null());
        let data_type =
            filled().try_fold(DataType::Null, |all, finding| holding_both("", &all, &finding.rich).ok())?;
        let has_comma = filled().any(|finding| finding.decimal_separator == ',');
        let is_doubtful = has_comma && filled().any(|finding| finding.has_guessed_point);
        (!data_type.is_null() && !data_type.is_string() && data_type != *field.data_type() && !is_doubtful)
            .then_some(())?;

        let null_word = findings().find_map(|finding| finding.null_word.clone());
        let has_only_that = |finding: &Finding| {
            !finding.has_other_nulls && (finding.null_word.is_none() || finding.null_word == null_word)
        };
        let is_exact = (null_word.is_none() || findings().all(has_only_that))
            && !filled().any(|finding| finding.has_long_fraction);
        let mut written = Written { null_word, has_decimal_comma: has_comma, is_exact, ..Written::default() };
        if data_type.is_temporal() {
            let (survey, name) = (found.first()?.0, field.name());
            let mut all = filled().map(|finding| finding.dates.as_ref());
            let first = all.next()??.clone();
            let Some(dates) = all.try_fold(first, |all, dates| all.and(dates?)) else {
                let cause = format!(
                    "column {name} is read as text, because the files write its dates in different orders"
                );
                self.notes.push((survey, Fault::new(cause)));
                return None;
            };
            dates.data_type()?;
            written.order = dates.order(self.custom);
            let Some(order) = written.order else {
                self.notes
                    .push((survey, ambiguity(&dates, &format!("column {name} is read as text, because"))));
                return Some(
                    Written { format: Some(dates.format(Order::Day, false)), ..written }.mark(field.clone()),
                );
            };
            if dates.has_short_year {
                let years = format!("{FIRST_SHORT_YEAR} to {}", FIRST_SHORT_YEAR + 99);
                self.notes.push((
                    survey,
                    Fault::new(format!("column {name} has years of two digits, which are read as {years}")),
                ));
            }
            (written.format, written.offset) = (Some(dates.format(order, true)), dates.offset);
            written.is_exact &= dates.are_spelled_alike();
        }
        Some(written.mark(field.clone().with_data_type(data_type)))
    }
}

/// With the format of each order that the `dates` allow.
pub(crate) fn ambiguity(dates: &Dates, start: &str) -> Fault {
    let example = quoted(dates.doubtful.as_deref().unwrap_or_default());
    let fault = Fault::new(format!("{start} the day and the month of dates such as {example} are ambiguous"));
    ORDERS.into_iter().filter(|&order| dates.allows(order)).fold(fault, |fault, order| {
        let format = dates.format(order, false);
        let option = if format.contains("%M") { "timestampformat" } else { "dateformat" };
        fault.or_if(format!("the {order:?} comes first").to_lowercase(), format!("{option} '{format}'"))
    })
}

/// Fields of the same name become one.
fn merged<'a>(all: impl Iterator<Item = &'a FieldRef>) -> Result<Vec<Field>> {
    let mut fields: Vec<Field> = Vec::new();
    for field in all {
        match fields.iter_mut().find(|known| known.name() == field.name()) {
            Some(known) => {
                known.set_data_type(holding_both(field.name(), known.data_type(), field.data_type())?)
            }
            None => fields.push(Field::clone(field)),
        }
    }
    Ok(fields)
}

fn holding_both(name: &str, a: &DataType, b: &DataType) -> Result<DataType> {
    use DataType::*;
    Ok(match (a.min(b), a.max(b)) {
        _ if a == b => a.clone(),
        (Null, wider) | (Int64, wider @ Float64) | (wider @ Timestamp(_, None), Date32) => wider.clone(),
        (Timestamp(_, zone), wider @ Timestamp(_, other)) if zone == other => wider.clone(),
        (Time64(_), wider @ Time64(_)) => wider.clone(),
        (Struct(a), Struct(b)) => Struct(merged(a.iter().chain(b))?.into()),
        (List(a), List(b)) => DataType::new_list(holding_both(name, a.data_type(), b.data_type())?, true),
        _ if a.is_nested() || b.is_nested() => {
            return plan_err!("{name} is {a} in one file, and {b} in another");
        }
        _ => Utf8,
    })
}
