//! What a cell's text can be read as.

use datafusion::arrow::compute::kernels::cast_utils::Parser;
use datafusion::arrow::datatypes::{Date32Type, TimestampSecondType};

/// Of one cell, or of all of a column's.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Forms {
    pub boolean: bool,
    pub date: bool,
    /// With no zone. A date is one too.
    pub timestamp: bool,
    /// A timestamp with a zone.
    pub instant: bool,
    /// As a number with a decimal point, and with a decimal comma.
    pub numbers: [Option<Number>; 2],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Number {
    Whole,
    /// Whole, with more digits than a float keeps.
    Long,
    Fraction,
}

impl Forms {
    /// `cell` is trimmed.
    pub fn of(cell: &str) -> Self {
        let is_dated = matches!(cell.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _, ..]);
        let is_timed = is_dated && TimestampSecondType::parse(cell).is_some();
        let has_zone =
            is_timed && cell.bytes().skip(11).any(|byte| !byte.is_ascii_digit() && !b":.".contains(&byte));
        let with_point = read_number(cell, '.', &mut |_| {});
        Self {
            boolean: cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false"),
            date: is_dated && cell.len() == 10 && Date32Type::parse(cell).is_some(),
            timestamp: is_timed && !has_zone,
            instant: has_zone,
            numbers: [
                with_point,
                if cell.bytes().any(|byte| b".,".contains(&byte)) {
                    read_number(cell, ',', &mut |_| {})
                } else {
                    with_point
                },
            ],
        }
    }

    /// Those that both have.
    pub fn and(self, other: Self) -> Self {
        Self {
            boolean: self.boolean && other.boolean,
            date: self.date && other.date,
            timestamp: self.timestamp && other.timestamp,
            instant: self.instant && other.instant,
            numbers: [0, 1].map(|at| match (self.numbers[at]?, other.numbers[at]?) {
                (Number::Long, Number::Fraction) | (Number::Fraction, Number::Long) => None,
                (own, theirs) => Some(own.max(theirs)),
            }),
        }
    }

    pub fn is_number(self) -> bool {
        self.numbers != [None; 2]
    }

    pub fn is_only_text(self) -> bool {
        self == Self::default()
    }
}

/// A number that a float holds exactly, and that prints as `cell` is written.
#[inline]
pub(crate) fn plain_whole(cell: &str) -> Option<i64> {
    let (sign, digits) = match cell.as_bytes() {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (-1, digits),
        digits => (1, digits),
    };
    (matches!(digits, [b'1'..=b'9', ..]) && digits.len() <= f64::DIGITS as usize).then_some(())?;
    let next =
        |number: i64, digit: &u8| digit.is_ascii_digit().then(|| 10 * number + i64::from(digit - b'0'));
    digits.iter().try_fold(0, next).map(|size| sign * size)
}

/// Whether it is only digits on both sides of a point, with no leading zero, and perhaps a minus.
pub(crate) fn is_plain_fraction(cell: &str) -> bool {
    let (whole, rest) = split_digits(cell.strip_prefix('-').unwrap_or(cell));
    let has_fraction =
        matches!(rest.strip_prefix('.').map(split_digits), Some((digits, "")) if !digits.is_empty());
    has_fraction && matches!(whole.as_bytes(), b"0" | [b'1'..=b'9', ..])
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// Gives `write` the number's plain form, in pieces. Digits that a number would not keep, such as
/// leading zeros or those beyond 64 bits, make it no number.
pub(crate) fn read_number(
    cell: &str,
    decimal_separator: char,
    write: &mut impl FnMut(&str),
) -> Option<Number> {
    let size = cell.strip_prefix(['-', '\u{2212}']).inspect(|_| write("-")).unwrap_or(cell);
    if ["nan", "inf", "infinity"].iter().any(|word| size.eq_ignore_ascii_case(word)) {
        write(size);
        return Some(Number::Fraction);
    }
    let (first, mut rest) = split_digits(size);
    if first.len() > 1 && first.starts_with('0') {
        return None;
    }
    write(first);
    let mut whole = first.parse::<u64>().ok();
    let group_marks = [if decimal_separator == '.' { ',' } else { '.' }, '\u{a0}', '\u{202f}'];
    while let Some((group, after)) = rest.strip_prefix(group_marks).map(split_digits) {
        (group.len() == 3 && (1..=3).contains(&first.len()) && first != "0").then_some(())?;
        write(group);
        (whole, rest) =
            (whole.and_then(|whole| whole.checked_mul(1000)?.checked_add(group.parse().ok()?)), after);
    }
    if rest.is_empty() {
        return (whole? <= i64::MAX.unsigned_abs() + u64::from(size != cell))
            .then_some(if whole? > 1 << f64::MANTISSA_DIGITS { Number::Long } else { Number::Whole });
    }
    let (fraction, rest) = rest.strip_prefix(decimal_separator).map_or(("", rest), split_digits);
    let is_exponent = |text: &str| matches!(split_digits(text.strip_prefix(['+', '-']).unwrap_or(text)), (digits, "") if (1..=3).contains(&digits.len()));
    (first.len() + fraction.len() > 0
        && (rest.is_empty() || rest.strip_prefix(['e', 'E']).is_some_and(is_exponent)))
    .then_some(())?;
    // A code such as 12e345 is beyond a float.
    (rest.len() < 4 || format!("0{first}.{fraction}0{rest}").parse().is_ok_and(f64::is_finite))
        .then_some(())?;
    [if fraction.is_empty() { "" } else { "." }, fraction, rest].into_iter().for_each(write);
    Some(Number::Fraction)
}

/// Whether it is a number with a plus, or a sign of currency or per cent.
pub(crate) fn has_unit(cell: &str) -> bool {
    let bare = cell.trim_matches(|sign: char| "+$€£¥₹%".contains(sign) || sign.is_whitespace());
    bare != cell && Forms::of(bare).is_number()
}

/// Whether it is how some program, or some person, writes that a number or a date is missing.
pub(crate) fn is_null_word(cell: &str) -> bool {
    const WORDS: [&str; 25] = [
        "NA", "N/A", "N.A.", "<NA>", "#NA", "NaT", "NULL", "(null)", "None", "nil", "\\N", "-", "--", "–",
        "—", ".", "..", "?", "#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!",
    ];
    cell.len() < 8 && WORDS.iter().any(|word| word.eq_ignore_ascii_case(cell))
}
