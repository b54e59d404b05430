//! Reads one date or time, in any of the usual spellings.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use serde::{Deserialize, Serialize};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The first year that two digits can mean, as in `to_date`.
pub(crate) const FIRST_SHORT_YEAR: u32 = 1970;

/// Of three numbers that do not say which is which.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Order {
    Day,
    Month,
    Year,
}

pub(crate) const ORDERS: [Order; 3] = [Order::Day, Order::Month, Order::Year];

/// Those that a user has given, in chrono's spelling.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Formats {
    pub date: Option<String>,
    pub timestamp: Option<String>,
}

impl Formats {
    pub fn all(&self) -> impl Iterator<Item = &str> {
        self.date.iter().chain(&self.timestamp).map(String::as_str)
    }

    /// What they suggest of cells that fit neither.
    pub fn order(&self) -> Option<Order> {
        let format = self.all().next()?.replace("%-", "%");
        let (day, month) = (format.find("%d")?, format.find("%m")?);
        (!format.starts_with("%Y")).then_some(if day < month { Order::Day } else { Order::Month })
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Moment {
    /// Under each [`Order`]. A time of day has none.
    pub dates: [Option<NaiveDate>; 3],
    pub time: Option<NaiveTime>,
    /// In seconds east of UTC.
    pub offset: Option<i32>,
    pub second_digits: usize,
    pub has_short_year: bool,
    pub has_long_month: bool,
    /// Whether it is three numbers whose order is not known. Its pattern then has the day first.
    pub is_open: bool,
    /// Of its day, its month and its hour: whether it has one digit, and whether it has a leading zero.
    pub padding: [[bool; 2]; 3],
}

/// Whether it is a date or a time, in any spelling that needs no option.
pub(crate) fn is_date(text: &str) -> bool {
    Moment::parse(text, &Formats::default(), &mut String::new()).is_some()
}

impl Moment {
    /// `pattern` is given its spelling, as a format of chrono's.
    pub fn parse(cell: &str, formats: &Formats, pattern: &mut String) -> Option<Self> {
        pattern.clear();
        if let Some((moment, format)) =
            formats.all().find_map(|format| Some((Self::in_format(cell, format)?, format)))
        {
            *pattern += format;
            return Some(moment);
        }
        let mut scanner = Scanner { rest: cell, pattern, moment: Self::default() };
        scanner.whole().map(|()| scanner.moment)
    }

    fn in_format(cell: &str, format: &str) -> Option<Self> {
        // chrono would read 123456 as 6 May 1234.
        if format.starts_with("%Y%m") && !cell.bytes().take(8).map(|byte| byte.is_ascii_digit()).eq([true; 8])
        {
            return None;
        }
        let zoned = DateTime::parse_from_str(cell, format).ok();
        let local =
            zoned.map(|at| at.naive_local()).or_else(|| NaiveDateTime::parse_from_str(cell, format).ok());
        let date = local.map(|at| at.date()).or_else(|| NaiveDate::parse_from_str(cell, format).ok())?;
        let is_finer = |unit: &u32| local.is_some_and(|at| at.nanosecond() % unit != 0);
        Some(Self {
            dates: [Some(date); 3],
            time: local.map(|at| at.time()),
            offset: zoned.map(|at| at.offset().local_minus_utc()),
            second_digits: 3 * [1_000_000_000, 1_000_000, 1000].into_iter().filter(is_finer).count(),
            ..Self::default()
        })
    }

    pub fn is_time_of_day(&self) -> bool {
        self.dates == [None; 3]
    }

    /// Whether its date is the same under each order that gives one.
    pub fn is_certain(&self) -> bool {
        let mut dates = self.dates.iter().flatten();
        dates.next().is_none_or(|first| dates.all(|date| date == first))
    }

    /// As Arrow reads it. `None` if it is no date in that order, or needs one and has none.
    pub fn in_iso(&self, order: Option<Order>) -> Option<String> {
        if self.is_time_of_day() {
            return Some(self.time?.to_string());
        }
        let date = match order {
            Some(order) => self.dates[order as usize]?,
            None => self.dates.into_iter().flatten().next().filter(|_| self.is_certain())?,
        };
        Some(match (self.time, self.offset.and_then(FixedOffset::east_opt)) {
            (None, _) => date.to_string(),
            (Some(time), None) => format!("{date}T{time}"),
            (Some(time), Some(offset)) => format!("{date}T{time}{offset}"),
        })
    }
}

#[derive(Clone, Copy)]
enum Part<'a> {
    Digits(&'a str),
    Month(u32),
}

struct Scanner<'a> {
    rest: &'a str,
    pattern: &'a mut String,
    moment: Moment,
}

fn number(digits: &str) -> u32 {
    digits.bytes().fold(0, |number, digit| 10 * number + u32::from(digit - b'0'))
}

/// The place of the name that `word` is, or is short for.
fn place_among(names: &[&str], word: &str) -> Option<usize> {
    let fits = |name: &&str| {
        let is_usual = word.len() == 3 || word.len() == name.len() || word.eq_ignore_ascii_case("sept");
        is_usual && name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
    };
    names.iter().position(fits)
}

impl<'a> Scanner<'a> {
    fn take_while(&mut self, test: impl Fn(&u8) -> bool) -> &'a str {
        let (taken, rest) = self.rest.split_at(self.rest.bytes().take_while(test).count());
        self.rest = rest;
        taken
    }

    fn digits(&mut self, lengths: std::ops::RangeInclusive<usize>) -> Option<&'a str> {
        Some(self.take_while(u8::is_ascii_digit)).filter(|digits| lengths.contains(&digits.len()))
    }

    /// The first of `texts` that comes next.
    fn take(&mut self, texts: &[&'static str]) -> Option<&'static str> {
        let text = texts.iter().find(|text| self.rest.starts_with(**text))?;
        self.rest = &self.rest[text.len()..];
        Some(text)
    }

    fn copy(&mut self, texts: &[&'static str]) -> Option<&'static str> {
        self.take(texts).inspect(|text| *self.pattern += text)
    }

    fn whole(&mut self) -> Option<()> {
        if self.rest.bytes().take(3).any(|byte| byte == b':') {
            self.time()?;
        } else {
            self.weekday();
            self.date()?;
            if self.copy(&["T", ", ", "  ", " ", ":"]).is_some() {
                self.time()?;
                self.zone()?;
            }
        }
        self.rest.is_empty().then_some(())
    }

    fn weekday(&mut self) {
        let (start, word) = (self.rest, self.take_while(u8::is_ascii_alphabetic));
        match place_among(&WEEKDAYS, word) {
            Some(_) => {
                *self.pattern += if word.len() == 3 { "%a" } else { "%A" };
                self.copy(&[", ", " "]);
            }
            None => self.rest = start,
        }
    }

    fn part(&mut self) -> Option<Part<'a>> {
        let word = self.take_while(u8::is_ascii_alphabetic);
        if word.is_empty() {
            let digits = self.digits(1..=4)?;
            self.take(&["st", "nd", "rd", "th"]);
            return Some(Part::Digits(digits));
        }
        self.moment.has_long_month = word.len() > 3;
        place_among(&MONTHS, word).map(|place| Part::Month(place as u32 + 1))
    }

    fn gap(&mut self) -> &'static str {
        self.take(&["/", "-", ". ", ".", ", ", " "]).unwrap_or_default()
    }

    /// A day, a month or an hour, by its `place` in [`Moment::padding`].
    fn small(&mut self, digits: &str, place: usize) -> Option<u32> {
        self.moment.padding[place] = [digits.len() == 1, digits.len() == 2 && digits.starts_with('0')];
        (digits.len() <= 2).then(|| number(digits))
    }

    fn year(&mut self, digits: &str) -> Option<(i32, &'static str)> {
        self.moment.has_short_year = digits.len() == 2;
        match (digits.len(), number(digits)) {
            (2, year) => Some((long_year(year), "%y")),
            // Other numbers are likelier those of parts than of years.
            (4, year @ (1 | 1000..3000 | 9999)) => Some((year as i32, "%Y")),
            _ => None,
        }
    }

    fn date(&mut self) -> Option<()> {
        use Part::{Digits, Month};
        let (first, gap, second, last_gap, third) =
            (self.part()?, self.gap(), self.part()?, self.gap(), self.part()?);
        let is_numeric = gap == last_gap && matches!(gap, "/" | "-" | "." | ". ");
        // Versions have points too, but no leading zeros.
        let is_no_version = |a: &str, b: &str| gap != "." || a.len() + b.len() == 4;
        let (date, fields) = match (first, second, third) {
            (Digits(year), Digits(month), Digits(day)) if year.len() == 4 => {
                (is_numeric && is_no_version(month, day)).then_some(())?;
                let date =
                    NaiveDate::from_ymd_opt(self.year(year)?.0, self.small(month, 1)?, self.small(day, 0)?);
                (date?, ["%Y", "%m", "%d"])
            }
            (Digits(year), Month(month), Digits(day)) if year.len() == 4 => {
                (NaiveDate::from_ymd_opt(self.year(year)?.0, month, self.small(day, 0)?)?, ["%Y", "%b", "%d"])
            }
            (Digits(day), Month(month), Digits(year)) => {
                let (year, field) = self.year(year)?;
                (NaiveDate::from_ymd_opt(year, month, self.small(day, 0)?)?, ["%d", "%b", field])
            }
            (Month(month), Digits(day), Digits(year)) if year.len() == 4 => {
                (NaiveDate::from_ymd_opt(self.year(year)?.0, month, self.small(day, 0)?)?, ["%b", "%d", "%Y"])
            }
            (Digits(a), Digits(b), Digits(c)) if is_numeric && (c.len() == 4 || is_no_version(a, b)) => {
                return self.open_date([a, b, c], gap);
            }
            _ => return None,
        };
        self.pattern.extend([fields[0], gap, fields[1], last_gap, fields[2]]);
        self.moment.dates = [Some(date); 3];
        Some(())
    }

    fn open_date(&mut self, [first, second, third]: [&str; 3], gap: &str) -> Option<()> {
        let (a, b, (year, field)) = (self.small(first, 0)?, self.small(second, 1)?, self.year(third)?);
        let is_short = third.len() == 2;
        // Such as 09.30.00 are times.
        let may_turn = !(is_short && gap.starts_with('.'));
        self.moment.dates = [
            NaiveDate::from_ymd_opt(year, b, a),
            NaiveDate::from_ymd_opt(year, a, b).filter(|_| may_turn),
            NaiveDate::from_ymd_opt(long_year(a), b, number(third))
                .filter(|_| may_turn && is_short && first.len() == 2),
        ];
        self.moment.is_open = true;
        self.pattern.extend(["%d", gap, "%m", gap, field]);
        (!self.moment.is_time_of_day()).then_some(())
    }

    fn time(&mut self) -> Option<()> {
        let (hour, start) = (self.digits(1..=2)?, self.pattern.len());
        let mut hour = self.small(hour, 2)?;
        self.take(&[":"])?;
        let (minute, mut second, mut nanosecond) = (number(self.digits(2..=2)?), 0, 0);
        *self.pattern += "%H:%M";
        if self.copy(&[":"]).is_some() {
            second = number(self.digits(2..=2)?);
            *self.pattern += "%S";
            if self.take(&["."]).is_some() {
                let digits = self.digits(1..=9)?;
                (nanosecond, self.moment.second_digits) =
                    (number(digits) * 10_u32.pow(9 - digits.len() as u32), digits.len());
                *self.pattern += "%.f";
            }
        }
        let (before, gap) = (self.rest, self.take(&[" ", "\u{202f}"]).unwrap_or_default());
        match self.take(&["AM", "PM", "am", "pm"]) {
            Some(half) => {
                (1..=12).contains(&hour).then_some(())?;
                hour = hour % 12 + if half.starts_with(['P', 'p']) { 12 } else { 0 };
                self.pattern.replace_range(start..start + 2, "%I");
                self.pattern.extend([gap, if half.ends_with('M') { "%p" } else { "%P" }]);
            }
            None => self.rest = before,
        }
        self.moment.time = Some(NaiveTime::from_hms_nano_opt(hour, minute, second, nanosecond)?);
        Some(())
    }

    fn zone(&mut self) -> Option<()> {
        let written = self.rest;
        self.take(&[" "]);
        self.moment.offset = self.take(&["Z", "UTC", "GMT"]).map(|_| 0);
        if let Some(sign) = self.take(&["+", "-"]) {
            let (hours, mut minutes) = self.digits(2..=4)?.split_at(2);
            if minutes.is_empty() && self.take(&[":"]).is_some() {
                minutes = self.digits(2..=2)?;
            }
            (minutes.len() != 1 && number(hours) < 24 && number(minutes) < 60).then_some(())?;
            let seconds = 60 * (60 * number(hours) + number(minutes)) as i32;
            self.moment.offset = Some(if sign == "-" { -seconds } else { seconds });
        }
        *self.pattern += written;
        Some(())
    }
}

fn long_year(digits: u32) -> i32 {
    (FIRST_SHORT_YEAR + (digits + 100 - FIRST_SHORT_YEAR % 100) % 100) as i32
}
