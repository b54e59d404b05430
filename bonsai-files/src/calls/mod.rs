//! `read_csv`, `read_json`, `read_parquet` and `read_xlsx`, with DuckDB's options.

mod arguments;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{FunctionArg, TableFactor};

use crate::format::TextFormat;
use crate::opening::{Hive, format_named, open_as};
use crate::options::{Options, Syntax, Which, flag};
use crate::surveyor::Surveyor;
use arguments::{Argument, type_named};

/// They tune DuckDB's detection or its buffers, or ask for what is always done.
const NEEDLESS: [&str; 12] = [
    "auto_detect",
    "buffer_size",
    "compression",
    "format",
    "max_line_size",
    "maximum_line_size",
    "maximum_object_size",
    "new_line",
    "parallel",
    "sample_size",
    "strict_mode",
    "union_by_name",
];

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Call {
    pub name: String,
    /// `None` for Parquet.
    syntax: Option<Syntax>,
    arguments: Vec<FunctionArg>,
}

/// What a call's options have said.
struct Wanted {
    options: Options,
    hive: Hive,
    for_parquet: HashMap<String, String>,
}

impl Call {
    pub fn of(factor: &TableFactor) -> Option<Self> {
        let TableFactor::Table { name, args: Some(call), .. } = factor else { return None };
        let name = name.to_string().to_lowercase();
        let syntax = match name.as_str() {
            "read_csv" | "read_csv_auto" => Some(Syntax::Csv),
            "read_json" | "read_json_auto" | "read_ndjson" | "read_ndjson_auto" => Some(Syntax::Json),
            "read_xlsx" => Some(Syntax::Workbook),
            "read_parquet" | "parquet_scan" => None,
            _ => return None,
        };
        Some(Self { name, syntax, arguments: call.args.clone() })
    }

    pub async fn open(&self, state: &SessionState, surveyor: &Surveyor) -> Result<Arc<dyn TableProvider>> {
        let hive = Hive { reads_whole_path: true, finds_types: true, ..Hive::default() };
        let (mut paths, mut wanted) =
            (Vec::new(), Wanted { options: Options::default(), hive, for_parquet: HashMap::new() });
        for (place, argument) in self.arguments.iter().enumerate() {
            match (place, Argument::of(argument, state)?) {
                (0, (None, given)) => paths = given.texts(&self.name)?,
                (_, (Some(option), value)) => self.set(&mut wanted, &option, value, state)?,
                (_, (None, _)) => {
                    return plan_err!(
                        "after its path, {} takes only options such as header = true, and not {argument}",
                        self.name
                    );
                }
            }
        }
        if paths.is_empty() {
            return plan_err!("{} needs a path, or a list of them", self.name);
        }
        let format = match self.syntax {
            Some(syntax) => TextFormat::shared(surveyor.with(syntax, wanted.options), None),
            None => format_named("parquet", &wanted.for_parquet, state)?,
        };
        open_as(&paths, format, wanted.hive, state, &surveyor.notify).await
    }

    fn set(
        &self,
        Wanted { options, hive, for_parquet }: &mut Wanted,
        name: &str,
        value: Argument,
        state: &SessionState,
    ) -> Result<()> {
        let is_on = |value: Argument| {
            flag(&value.text(name)?).ok_or_else(|| plan_datafusion_err!("{name} must be true or false"))
        };
        let by_name = |pairs: Vec<(String, String)>| -> Result<Vec<_>> {
            pairs.into_iter().map(|(name, kind)| Ok((Which::Name(name), type_named(&kind, state)?))).collect()
        };
        let has_header = matches!(self.syntax, Some(Syntax::Csv | Syntax::Workbook));
        match (name, self.syntax, value) {
            _ if NEEDLESS.contains(&name) => {}
            ("hive_partitioning", _, value) => hive.is_off = !is_on(value)?,
            ("hive_types_autocast", _, value) => hive.finds_types = is_on(value)?,
            ("filename", _, value) => {
                let text = value.text(name)?;
                hive.filename = flag(&text).map_or(Some(text), |is_on| is_on.then(|| name.to_owned()));
            }
            ("binary_as_string", None, value) => {
                drop(for_parquet.insert(format!("format.{name}"), is_on(value)?.to_string()))
            }
            ("columns", Some(_), Argument::Pairs(pairs)) => {
                (options.names, options.names_all) =
                    (pairs.iter().map(|(name, _)| name.clone()).collect(), true);
                options.types = by_name(pairs)?;
            }
            ("columns", Some(_), _) => {
                return plan_err!("columns takes names and types, as in {{'id': 'INTEGER'}}");
            }
            ("types" | "dtypes" | "column_types", Some(_), Argument::Pairs(pairs)) => {
                options.types = by_name(pairs)?
            }
            ("types" | "dtypes" | "column_types", Some(_), value) if has_header => {
                let types = value.texts(name)?.into_iter().enumerate();
                options.types = types
                    .map(|(place, kind)| Ok((Which::Place(place), type_named(&kind, state)?)))
                    .collect::<Result<_>>()?;
            }
            ("names" | "column_names", _, value) if has_header => options.names = value.texts(name)?,
            ("nullstr" | "null", _, value) if has_header => options.null_values = value.texts(name)?,
            (_, syntax, value) => {
                let own = match name {
                    "delim" | "sep" => "delimiter",
                    "header" => "has_header",
                    "skip" => "skip_rows",
                    "date_format" => "dateformat",
                    "timestamp_format" => "timestampformat",
                    same => same,
                };
                if !syntax.map_or(Ok(false), |syntax| options.set(own, &value.text(name)?, syntax))? {
                    return plan_err!("{} has no option {name}", self.name);
                }
            }
        }
        Ok(())
    }
}
