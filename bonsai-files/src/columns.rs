//! Finds the type of each column of a CSV file, from all of its cells.

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use crate::cells::{Forms, Number, has_unit, is_plain_fraction, may_be_date};
use crate::chunk::Cells;
use crate::fault::{Attempt, Fault, quoted};

#[derive(Default)]
pub(crate) struct Tally {
    /// `None` until there is a value.
    forms: Option<Forms>,
    pub values: usize,
    /// Those that are more than text.
    typed: usize,
    /// The first that is only text, and its row.
    first_text: Option<(String, usize)>,
    /// The first number with a point, and with a comma.
    marked: [Option<String>; 2],
    second_digits: usize,
}

/// What a file's other columns say of a number that could be read either way.
#[derive(Clone, Copy)]
pub(crate) struct Custom {
    declared: Option<char>,
    delimiter: u8,
    /// Whether some column has only decimal points, and some only decimal commas.
    shown: [bool; 2],
}

impl Custom {
    pub fn new(tallies: &[Tally], delimiter: u8, declared: Option<char>) -> Self {
        let shows = |own: usize| {
            tallies.iter().any(|tally| {
                tally.numbers()[own].is_some()
                    && tally.numbers()[1 - own].is_none()
                    && tally.marked[own].is_some()
            })
        };
        Self { declared, delimiter, shown: [shows(0), shows(1)] }
    }
}

impl Tally {
    /// `before` is the number of rows that come before these.
    pub fn add_all(&mut self, cells: &Cells, before: usize) {
        match cells {
            Cells::Whole(numbers) => {
                let values = numbers.len() - numbers.null_count();
                let forms = (values > 0).then(|| Forms::of("1"));
                self.absorb(Self { forms, values, typed: values, ..Self::default() }, before);
            }
            Cells::Text(texts) => {
                let values = (before + 1..).zip(texts).filter_map(|(row, value)| Some((row, value?)));
                values.for_each(|(row, value)| self.add(value, row));
            }
        }
    }

    /// Adds the tally of rows that come after `before` others.
    pub fn absorb(&mut self, later: Self, before: usize) {
        self.forms = [self.forms, later.forms].into_iter().flatten().reduce(Forms::and);
        (self.values, self.typed) = (self.values + later.values, self.typed + later.typed);
        self.first_text = self.first_text.take().or(later.first_text.map(|(cell, row)| (cell, before + row)));
        self.marked.iter_mut().zip(later.marked).for_each(|(own, later)| *own = own.take().or(later));
        self.second_digits = self.second_digits.max(later.second_digits);
    }

    fn add(&mut self, value: &str, row: usize) {
        // One more of these tells nothing new.
        if self.numbers() == [Some(Number::Fraction), None]
            && self.marked[0].is_some()
            && is_plain_fraction(value)
        {
            (self.values, self.typed) = (self.values + 1, self.typed + 1);
            return;
        }
        let cell = value.trim();
        if cell.is_empty() {
            return;
        }
        let forms = Forms::of(cell);
        self.forms = Some(self.forms.map_or(forms, |earlier| earlier.and(forms)));
        self.values += 1;
        self.typed += usize::from(!forms.is_only_text());
        if forms.is_only_text() {
            self.first_text.get_or_insert_with(|| (cell.to_owned(), row));
        } else if forms.timestamp || forms.instant {
            let digits = cell
                .split_once('.')
                .map_or(0, |(_, rest)| rest.bytes().take_while(u8::is_ascii_digit).count());
            self.second_digits = self.second_digits.max(digits);
        } else {
            for (marked, _) in self
                .marked
                .iter_mut()
                .zip(['.', ','])
                .filter(|(marked, mark)| marked.is_none() && cell.contains(*mark))
            {
                *marked = Some(cell.to_owned());
            }
        }
    }

    fn numbers(&self) -> [Option<Number>; 2] {
        self.forms.unwrap_or_default().numbers
    }

    /// `None` for a column of text. Otherwise, whether `name` could be one of its values.
    pub fn could_hold(&self, name: &str) -> Option<bool> {
        self.forms
            .filter(|forms| !forms.is_only_text())
            .map(|forms| !forms.and(Forms::of(name)).is_only_text())
    }

    /// Its type, and its decimal separator.
    pub fn decide(&self, name: &str, custom: Custom) -> Attempt<(DataType, char)> {
        let Some(forms) = self.forms else { return Ok((DataType::Null, '.')) };
        let has_comma = self.has_decimal_comma(custom).ok_or_else(|| {
            let example = quoted(self.marked.iter().flatten().last().map_or("", String::as_str));
            let cause = format!("column {name} has numbers such as {example}, whose decimal separator could be a point or a comma");
            Fault::new(cause).settled_by("decimal_separator ','")
        })?;
        let units = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
        let data_type = match forms.numbers[usize::from(has_comma)] {
            Some(Number::Whole | Number::Long) => DataType::Int64,
            Some(Number::Fraction) => DataType::Float64,
            None if forms.boolean => DataType::Boolean,
            None if forms.date => DataType::Date32,
            None if forms.timestamp || forms.instant => DataType::Timestamp(
                units[self.second_digits.div_ceil(3).min(3)],
                forms.instant.then(|| "+00:00".into()),
            ),
            None => DataType::Utf8,
        };
        Ok((data_type, if has_comma { ',' } else { '.' }))
    }

    /// Whether nothing in the file shows that its points are decimal.
    pub fn leaves_point_open(&self, custom: Custom) -> bool {
        custom.declared.is_none()
            && custom.shown == [false; 2]
            && self.marked[0].is_some()
            && !self.numbers().contains(&None)
    }

    /// `None` if that is ambiguous.
    fn has_decimal_comma(&self, Custom { declared, delimiter, shown }: Custom) -> Option<bool> {
        let [points, commas] = self.marked.each_ref().map(Option::is_some);
        match (declared, self.numbers().map(|number| number.is_some())) {
            (Some(separator), _) => Some(separator == ','),
            (_, [_, false]) => Some(false),
            _ if !points && !commas => Some(false),
            // Points alone may be those of an address or a version.
            (_, [false, true]) if !commas => {
                Some(shown[1] && self.marked[0].iter().all(|cell| cell.matches('.').count() != 3))
            }
            // Between commas, '1,2' may as well be a list.
            (_, [false, true]) => (delimiter != b',').then_some(true),
            _ if shown[0] != shown[1] => Some(shown[1]),
            _ => (!commas && delimiter != b';').then_some(false),
        }
    }

    /// For a column that is read as text, why its user may not expect that.
    pub fn surprise(&self, name: &str) -> Option<Fault> {
        let cause = format!("column {name} is read as text");
        match &self.first_text {
            None => Some(Fault::new(format!("{cause}, because its values are written in different ways"))),
            Some((cell, _)) if cell.bytes().all(|byte| byte.is_ascii_digit()) => None,
            Some((cell, row)) if 2 * self.typed >= self.values => Some(
                Fault::new(format!("{cause}, because row {row} has {}", quoted(cell)))
                    .settled_by(format!("null_value {}", quoted(cell))),
            ),
            Some((cell, _)) if has_unit(cell) => Some(Fault::new(format!(
                "{cause}, because numbers such as {} have a sign or a unit",
                quoted(cell)
            ))),
            Some((cell, _)) => may_be_date(cell).then(|| {
                Fault::new(format!(
                    "{cause}; to_date reads a date such as {}, given its format",
                    quoted(cell)
                ))
            }),
        }
    }
}
