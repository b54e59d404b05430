//! The calls that `uses` makes. Each has the name of its first argument, so no column of a result is renamed.

use std::sync::Arc;

use chrono::FixedOffset;
use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::arrow::util::display::FormatOptions;
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};

use super::uses::Use;
use crate::moments::{Formats, Moment};
use crate::written::Written;

/// What a call does. It is settled while the statement is planned, since DataFusion later drops some marks.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) enum Effect {
    Spells(Written),
    Gives(String),
}

impl Effect {
    /// `None` if the call is to give its `operand` as it is. `column` is that operand, or what it is compared with.
    pub fn of(usage: Use, operand: &Expr, column: &Field) -> Result<Option<Self>> {
        if usage != Use::Constant {
            return Ok(spelling(usage, column).map(Self::Spells));
        }
        let text = operand.as_literal().and_then(|value| value.try_as_str().flatten()).unwrap_or_default();
        let (mut pattern, written) =
            (String::new(), Written::of(column).filter(|written| written.format.is_some()));
        let Some((written, moment)) = written.zip(Moment::parse(text, &Formats::default(), &mut pattern))
        else {
            return Ok(None);
        };
        match written.order {
            None if !moment.is_open => plan_err!(
                "column {} is text, and cannot be compared with the date '{text}', because its day and month are ambiguous; \
                 give its file a dateformat, as in read_csv('a.csv', dateformat = '%d/%m/%Y')",
                column.name()
            ),
            None => Ok(None),
            Some(_) if pattern.starts_with("%Y-%m-%d") && !pattern.contains("%I") => Ok(None),
            order => Ok(moment.in_iso(order).or_else(|| moment.in_iso(None)).map(Self::Gives)),
        }
    }
}

fn spelling(usage: Use, column: &Field) -> Option<Written> {
    let (data_type, marked) =
        (column.data_type(), Written::of(column).filter(|_| !column.data_type().is_string()));
    let has_text = data_type.is_numeric() || matches!(data_type, DataType::Date32 | DataType::Timestamp(..));
    let or_plain =
        || marked.clone().or_else(|| has_text.then(|| Written { is_exact: true, ..Written::default() }));
    match usage {
        Use::Text => or_plain(),
        Use::Any => marked,
        Use::Parsed => marked.map(|written| Written { null_word: None, is_exact: true, ..written }),
        Use::Digits if data_type.is_floating() || *data_type == DataType::Date32 => marked
            .map(|Written { data_type, .. }| Written { data_type, is_exact: true, ..Written::default() }),
        Use::Prefixed => marked
            .filter(|written| {
                written
                    .format
                    .as_ref()
                    .is_some_and(|format| format.starts_with("%Y") && !format.contains("%-"))
            })
            .map(|written| Written { null_word: None, ..written }),
        Use::Digits | Use::Constant => None,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct AsWritten {
    pub usage: Use,
    /// `None` until it is settled.
    effect: Option<Effect>,
    signature: Signature,
}

impl AsWritten {
    pub fn new(usage: Use, effect: Option<Effect>) -> Self {
        Self { usage, effect, signature: Signature::variadic_any(Volatility::Immutable) }
    }

    pub fn is_settled(&self) -> bool {
        self.effect.is_some()
    }
}

impl ScalarUDFImpl for AsWritten {
    fn name(&self) -> &str {
        if self.is_settled() { "as_written" } else { self.usage.function() }
    }

    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        Ok(operands.iter().take(1).map(|operand| operand.schema_name().to_string()).collect())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("a field is asked for instead")
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let operand = &args.arg_fields[0];
        let is_text = self.is_settled() || spelling(self.usage, operand).is_some();
        Ok(if is_text {
            Arc::new(Field::new(operand.name(), DataType::Utf8, operand.is_nullable()))
        } else {
            Arc::clone(operand)
        })
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(match &self.effect {
            Some(Effect::Gives(text)) => ColumnarValue::Scalar(ScalarValue::from(text.as_str())),
            Some(Effect::Spells(written)) => {
                ColumnarValue::Array(spelled(args.args[0].to_array(args.number_rows)?, written)?)
            }
            None => return internal_err!("{} was never settled", self.name()),
        })
    }
}

fn spelled(mut values: ArrayRef, written: &Written) -> Result<ArrayRef> {
    if let (DataType::Timestamp(unit, Some(_)), Some(zone)) =
        (values.data_type(), written.offset.and_then(FixedOffset::east_opt))
    {
        values = cast(&values, &DataType::Timestamp(*unit, Some(zone.to_string().into())))?;
    }
    let format = written.format.as_deref();
    let format_options = FormatOptions::new()
        .with_date_format(format)
        .with_time_format(format)
        .with_timestamp_format(format)
        .with_timestamp_tz_format(format);
    let texts = cast_with_options(&values, &DataType::Utf8, &CastOptions { safe: false, format_options })?;
    // A column with no mark has the text that a cast gives it.
    let is_float = values.data_type().is_floating() && !written.data_type.is_empty();
    let separator = if written.has_decimal_comma { "," } else { "." };
    let text = |text: Option<&str>| match text {
        Some(number) if is_float => Some(number.strip_suffix(".0").unwrap_or(number).replace('.', separator)),
        other => other.or(written.null_word.as_deref()).map(str::to_owned),
    };
    Ok(Arc::new(texts.as_string::<i32>().iter().map(text).collect::<StringArray>()))
}
