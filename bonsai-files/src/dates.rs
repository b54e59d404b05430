//! What all the dates or times of a column have in common: their type, their order and their spelling.

use chrono::Datelike;
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use crate::moments::{Moment, ORDERS, Order};

/// The whole years that 64 bits of nanoseconds hold.
const FINE_YEARS: std::ops::RangeInclusive<i32> = 1678..=2261;

#[derive(Debug, Clone)]
pub(crate) struct Dates {
    /// For each [`Order`], whether all are dates in it.
    orders: [bool; 3],
    /// The first that two orders read differently.
    pub doubtful: Option<String>,
    is_time_of_day: bool,
    has_time: bool,
    has_far_year: bool,
    pub has_short_year: bool,
    has_long_month: bool,
    second_digits: usize,
    padding: [[bool; 2]; 3],
    /// That of the most detailed, with whether its order is open, and its zone.
    pattern: (String, bool),
    pub offset: Option<i32>,
    has_other_patterns: bool,
}

fn detail(pattern: &str) -> [bool; 3] {
    ["%.f", "%S", "%M"].map(|field| pattern.contains(field))
}

impl Dates {
    pub fn of(cell: &str, moment: &Moment, pattern: &str) -> Self {
        Self {
            pattern: (pattern.to_owned(), moment.is_open),
            doubtful: (!moment.is_certain()).then(|| cell.to_owned()),
            ..Self::unspelled(moment)
        }
    }

    fn unspelled(moment: &Moment) -> Self {
        Self {
            orders: moment.dates.map(|date| date.is_some() || moment.is_time_of_day()),
            doubtful: None,
            is_time_of_day: moment.is_time_of_day(),
            has_time: moment.time.is_some(),
            has_far_year: moment.dates.iter().flatten().any(|date| !FINE_YEARS.contains(&date.year())),
            has_short_year: moment.has_short_year,
            has_long_month: moment.has_long_month,
            second_digits: moment.second_digits,
            padding: moment.padding,
            pattern: (String::new(), false),
            offset: moment.offset,
            has_other_patterns: false,
        }
    }

    /// False if it does not go with the others.
    pub fn add(&mut self, cell: &str, moment: &Moment, pattern: &str) -> bool {
        if self.doubtful.is_none() && !moment.is_certain() {
            self.doubtful = Some(cell.to_owned());
        }
        self.join(&Self::unspelled(moment), (pattern, moment.is_open))
    }

    /// `None` if they do not go together.
    pub fn and(mut self, other: &Self) -> Option<Self> {
        self.doubtful = self.doubtful.or_else(|| other.doubtful.clone());
        self.join(other, (&other.pattern.0, other.pattern.1)).then_some(self)
    }

    fn join(&mut self, other: &Self, (pattern, is_open): (&str, bool)) -> bool {
        let is_alike =
            (self.is_time_of_day, self.offset.is_some()) == (other.is_time_of_day, other.offset.is_some());
        self.orders = [0, 1, 2].map(|at| self.orders[at] && other.orders[at]);
        self.padding =
            [0, 1, 2].map(|at| [0, 1].map(|kind| self.padding[at][kind] || other.padding[at][kind]));
        self.has_time |= other.has_time;
        self.has_far_year |= other.has_far_year;
        self.has_short_year |= other.has_short_year;
        self.has_long_month |= other.has_long_month;
        self.has_other_patterns |= other.has_other_patterns || self.second_digits != other.second_digits;
        self.second_digits = self.second_digits.max(other.second_digits);
        if pattern != self.pattern.0 {
            self.has_other_patterns = true;
            if detail(pattern) > detail(&self.pattern.0) {
                (self.pattern, self.offset) = ((pattern.to_owned(), is_open), other.offset);
            }
        }
        is_alike && self.orders.contains(&true)
    }

    /// `None` if no type holds them all.
    pub fn data_type(&self) -> Option<DataType> {
        let unit = unit_for(self.second_digits);
        (unit != TimeUnit::Nanosecond || !self.has_far_year).then(|| {
            match (self.is_time_of_day, self.has_time) {
                (true, _) => DataType::Time64(unit.max(TimeUnit::Microsecond)),
                (false, true) => DataType::Timestamp(unit, self.offset.map(|_| "+00:00".into())),
                (false, false) => DataType::Date32,
            }
        })
    }

    pub fn allows(&self, order: Order) -> bool {
        self.orders[order as usize]
    }

    /// The one order that their numbers leave. It says how other columns are written.
    pub fn evident_order(&self) -> Option<Order> {
        match self.orders {
            [true, false, _] => Some(Order::Day),
            [false, true, _] => Some(Order::Month),
            _ => None,
        }
    }

    /// `None` if that is ambiguous. `custom` is what the user or the other columns say.
    pub fn order(&self, custom: Option<Order>) -> Option<Order> {
        let mut possible = Vec::from_iter(ORDERS.into_iter().filter(|&order| self.allows(order)));
        let Some(example) = &self.doubtful else { return possible.first().copied() };
        if !example.split(' ').next()?.contains('-') && possible.len() > 1 {
            possible.retain(|&order| order != Order::Year);
        }
        match possible[..] {
            [only] => Some(only),
            _ if custom.is_some_and(|order| possible.contains(&order)) => custom,
            // Nobody who writes points puts the month first.
            _ => example
                .bytes()
                .find(|byte| !byte.is_ascii_digit())
                .filter(|&gap| gap == b'.')
                .map(|_| Order::Day),
        }
    }

    /// The format that writes them again. Unless it `keeps_padding`, it is one for reading them.
    pub fn format(&self, order: Order, keeps_padding: bool) -> String {
        let (mut pattern, is_open) = self.pattern.clone();
        let mut unpad = |field: &str, [is_short, _]: [bool; 2]| {
            if is_short && keeps_padding {
                pattern = pattern.replace(&format!("%{field}"), &format!("%-{field}"));
            }
        };
        ["d", "m", "H", "I"]
            .into_iter()
            .zip([0, 1, 2, 2])
            .for_each(|(field, at)| unpad(field, self.padding[at]));
        // An open date's letters are all those of its three fields.
        let other = [('d', 'd'), ('d', 'm'), ('d', 'y')][if is_open { order as usize } else { 0 }];
        let swap = |letter| {
            if letter == other.0 {
                other.1
            } else if letter == other.1 {
                other.0
            } else {
                letter
            }
        };
        let pattern: String = pattern.chars().map(swap).collect();
        let fraction = format!("%.{}f", 3 * self.second_digits.div_ceil(3).max(1));
        let pattern = if keeps_padding { pattern.replace("%.f", &fraction) } else { pattern };
        if self.has_long_month { pattern.replace("%b", "%B") } else { pattern }
    }

    /// Whether their format gives each its own text back.
    pub fn are_spelled_alike(&self) -> bool {
        !self.has_other_patterns && !self.padding.contains(&[true; 2]) && self.second_digits.is_multiple_of(3)
    }
}

pub(crate) fn unit_for(second_digits: usize) -> TimeUnit {
    [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond]
        [second_digits.div_ceil(3).min(3)]
}
