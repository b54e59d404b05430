//! What all the cells of one column have shown.

use datafusion::arrow::array::Array;

use crate::cells::{Forms, Number, is_null_word, is_plain_fraction};
use crate::chunk::Cells;
use crate::dates::Dates;
use crate::moments::{Formats, Moment};

/// A longer fraction has more digits than any float needs.
const LONGEST_FLOAT: usize = 19;

/// A column that starts with so many cells of only text surprises nobody by being text.
const ENOUGH_TEXT: usize = 100;

#[derive(Default)]
pub(crate) struct Tally {
    /// Of its values, which are neither blank nor words for NULL. `None` until there is one.
    pub forms: Option<Forms>,
    /// `None` also once some value is no date, or does not go with the others.
    pub dates: Option<Dates>,
    pub values: usize,
    /// Those that are more than text.
    pub typed: usize,
    /// The first that is only text, and its row.
    pub first_text: Option<(String, usize)>,
    /// The first number with a point, and with a comma.
    pub marked: [Option<String>; 2],
    pub second_digits: usize,
    pub has_long_fraction: bool,
    /// The first word for NULL, and how many cells have it.
    pub null_word: Option<(String, usize)>,
    pattern: String,
}

impl Tally {
    /// `before` is the number of rows that come before these.
    pub fn add_all(&mut self, cells: &Cells, before: usize, formats: &Formats) {
        match cells {
            Cells::Whole(numbers) if formats.all().next().is_none() => {
                self.add_typed(Forms::of("1"), numbers.len() - numbers.null_count());
            }
            Cells::Whole(numbers) => {
                let values = (before + 1..).zip(numbers).filter_map(|(row, value)| Some((row, value?)));
                values.for_each(|(row, value)| self.add(&value.to_string(), row, formats));
            }
            Cells::Text(texts) => {
                let values = (before + 1..).zip(texts).filter_map(|(row, value)| Some((row, value?)));
                values.for_each(|(row, value)| self.add(value, row, formats));
            }
        }
    }

    /// Values that are known to have these `forms`, and to be no dates.
    pub fn add_typed(&mut self, forms: Forms, count: usize) {
        if count > 0 {
            self.forms = Some(self.forms.map_or(forms, |earlier| earlier.and(forms)));
            (self.values, self.typed, self.dates) = (self.values + count, self.typed + count, None);
        }
    }

    /// Adds the tally of rows that come after `before` others.
    pub fn absorb(&mut self, later: Self, before: usize) {
        self.forms = [self.forms, later.forms].into_iter().flatten().reduce(Forms::and);
        self.dates = match (self.values, later.values) {
            (0, _) => later.dates,
            (_, 0) => self.dates.take(),
            _ => self.dates.take().zip(later.dates).and_then(|(own, later)| own.and(&later)),
        };
        (self.values, self.typed) = (self.values + later.values, self.typed + later.typed);
        self.first_text = self.first_text.take().or(later.first_text.map(|(cell, row)| (cell, before + row)));
        self.marked.iter_mut().zip(later.marked).for_each(|(own, later)| *own = own.take().or(later));
        self.second_digits = self.second_digits.max(later.second_digits);
        self.has_long_fraction |= later.has_long_fraction;
        later.null_word.inspect(|(word, count)| self.add_nulls(word, *count));
    }

    fn add_nulls(&mut self, word: &str, count: usize) {
        let (first, total) = self.null_word.get_or_insert_with(|| (word.to_owned(), 0));
        *total += if first == word { count } else { 0 };
    }

    pub fn add(&mut self, value: &str, row: usize, formats: &Formats) {
        // One more of these tells nothing new.
        if self.numbers() == [Some(Number::Fraction), None]
            && self.marked[0].is_some()
            && is_plain_fraction(value)
        {
            self.has_long_fraction |= value.len() > LONGEST_FLOAT;
            (self.values, self.typed) = (self.values + 1, self.typed + 1);
            return;
        }
        let cell = value.trim();
        if cell.is_empty() {
            return;
        }
        if self.typed == 0 && self.values >= ENOUGH_TEXT {
            self.values += 1;
            return;
        }
        let forms = Forms::of(cell);
        if forms.is_only_text() && is_null_word(cell) {
            return self.add_nulls(cell, 1);
        }
        let is_date = (forms.is_only_text() || self.values == 0 || self.dates.is_some())
            && self.add_date(cell, formats);
        self.forms = Some(self.forms.map_or(forms, |earlier| earlier.and(forms)));
        self.values += 1;
        self.typed += usize::from(is_date || !forms.is_only_text());
        if forms.timestamp || forms.instant {
            let digits = cell
                .split_once('.')
                .map_or(0, |(_, rest)| rest.bytes().take_while(u8::is_ascii_digit).count());
            self.second_digits = self.second_digits.max(digits);
        } else if !forms.is_only_text() {
            self.has_long_fraction |= cell.len() > LONGEST_FLOAT;
            let unmarked = self.marked.iter_mut().zip(['.', ',']).filter(|(marked, _)| marked.is_none());
            unmarked
                .filter(|(_, mark)| cell.contains(*mark))
                .for_each(|(marked, _)| *marked = Some(cell.to_owned()));
        } else if !is_date {
            self.first_text.get_or_insert_with(|| (cell.to_owned(), row));
        }
    }

    /// Whether it is one.
    fn add_date(&mut self, cell: &str, formats: &Formats) -> bool {
        let moment = Moment::parse(cell, formats, &mut self.pattern);
        if self.values == 0 {
            self.dates = moment.map(|moment| Dates::of(cell, &moment, &self.pattern));
        } else {
            self.dates.take_if(|dates| !moment.is_some_and(|moment| dates.add(cell, &moment, &self.pattern)));
        }
        moment.is_some()
    }

    pub fn numbers(&self) -> [Option<Number>; 2] {
        self.forms.unwrap_or_default().numbers
    }

    pub fn is_empty(&self) -> bool {
        self.values == 0 && self.null_word.is_none()
    }
}
