package table

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/text/cases"
	"golang.org/x/text/language"

	"github.com/quota/quota/internal/input/notes"
)

var (
	// These match a name in lower case, with a space where it had a capital in a word.
	utcInName    = regexp.MustCompile(`(?:^|[^a-z]|time|date|stamp|created|at)(?:utc|gmt|zulu)(?:$|[^a-z]|time|date)`)
	offsetInName = regexp.MustCompile(`(?:utc|gmt)[ _]?(\+|-|plus|minus)[ _]?(\d\d?)(?::?(\d\d))?(?:\D|$)|[ (\[]([+-])(\d\d):?(\d\d)(?:\D|$)`)
	// unsignedOffset is what is left of UTC+8 or UTC-8 where a name can have no sign.
	unsignedOffset = regexp.MustCompile(`\b(?:utc|gmt) ?([1-9]|1[0-4])\b`)
	regionInName   = regexp.MustCompile(`(?:^|[^a-z])(africa|america|asia|atlantic|australia|europe|indian|pacific)[/_ ]([a-z_ /]+)`)
	// gmtPrefix is a convention for any column of times, as in gmt_create. They are local.
	gmtPrefix = regexp.MustCompile(`^gmt[ _]?(creat|modif|updat|delet|upload)`)

	// abbreviations has the hours from UTC that each can stand for. People write PST in
	// summer too, so one is never applied. It can only show that a zone is wrong.
	abbreviations = map[string][]float64{
		"pst": {-8, 8}, "pdt": {-7}, "mst": {-7}, "mdt": {-6}, "cst": {-6, 8}, "cdt": {-5}, "est": {-5}, "edt": {-4},
		"bst": {1, 6}, "cet": {1}, "cest": {2}, "eet": {2}, "eest": {3}, "msk": {3}, "ist": {1, 2, 5.5},
		"hkt": {8}, "sgt": {8}, "jst": {9}, "kst": {9}, "aest": {10}, "aedt": {11},
	}

	loadedZones sync.Map // by name
)

// loadZone is [time.LoadLocation] without reading a file for each row.
func loadZone(name string) (*time.Location, error) {
	if zone, found := loadedZones.Load(name); found {
		return zone.(*time.Location), nil
	}
	zone, err := time.LoadLocation(name)
	if err == nil {
		loadedZones.Store(strings.Clone(name), zone)
	}
	return zone, err
}

// ZoneIn returns the zone that a column's name gives its times, or nil.
func ZoneIn(name string) *time.Location {
	name = strings.ToLower(camelBreak.ReplaceAllString(name, "$1$3 $2$4"))
	if m := offsetInName.FindStringSubmatch(name); m != nil {
		sign, hours, minutes := m[1]+m[4], m[2]+m[5], cmp.Or(m[3]+m[6], "00")
		seconds := number[int](hours)*3600 + number[int](minutes)*60
		if sign == "-" || sign == "minus" {
			return time.FixedZone("UTC-"+hours+":"+minutes, -seconds)
		}
		return time.FixedZone("UTC+"+hours+":"+minutes, seconds)
	}
	if m := regionInName.FindStringSubmatch(name); m != nil {
		place := strings.ReplaceAll(m[1]+"/"+strings.Trim(m[2], " _"), "_", " ")
		if zone, err := loadZone(strings.ReplaceAll(cases.Title(language.Und).String(place), " ", "_")); err == nil {
			return zone
		}
	}
	if utcInName.MatchString(name) && !gmtPrefix.MatchString(name) && !unsignedOffset.MatchString(words(name)) {
		return time.UTC
	}
	return nil
}

// A columnZone is the zone of a column's times that have none, or why it is unknown.
type columnZone struct {
	*time.Location
	err error
}

// zoneAt decides that when the column first has such a time.
func (m *Mapper) zoneAt(position int, written time.Time) columnZone {
	if m.zones == nil {
		m.zones = make([]columnZone, len(m.names))
	}
	if m.zones[position].Location == nil {
		m.zones[position] = m.chooseZone(position, written)
	}
	return m.zones[position]
}

func (m *Mapper) chooseZone(position int, written time.Time) columnZone {
	name := m.names[position]
	named := ZoneIn(name)
	if named == nil && position == m.position[Time] && m.Has(Day) { // as in "Date (UTC)" and "Time"
		named = ZoneIn(m.names[m.position[Day]])
	}
	given := m.opts.SourceLocation
	switch {
	case given != nil:
		if named != nil && hoursFromUTC(written, named) != hoursFromUTC(written, given) {
			m.opts.Notes.Warn("The times of %s were read in %s, though its name says %s. If the name is right, give that zone with --source-tz", bare(name), given, named)
		}
		return columnZone{Location: given}
	case named != nil:
		m.opts.Notes.Assume(notes.Times, "those of %s are in %s, as its name says", bare(name), named)
		return columnZone{Location: named}
	}
	zone := columnZone{Location: m.opts.Location}
	hint, hours := hintIn(name)
	fits := func(months int) bool {
		return slices.Contains(hours, hoursFromUTC(written.AddDate(0, months, 0), zone.Location))
	}
	if hint != "" && !fits(0) && !fits(4) && !fits(8) { // in summer or in winter
		zone.err = contradictionf("would be read in %s, and the column's name says %s: give the zone with --source-tz", zone.Location, strings.ToUpper(hint))
	}
	return zone
}

// hintIn returns a part of a name that stands for one of several zones, and their hours
// from UTC.
func hintIn(name string) (hint string, hours []float64) {
	name = words(name)
	if m := unsignedOffset.FindStringSubmatch(name); m != nil {
		n := float64(number[int](m[1]))
		return m[0], []float64{n, -n}
	}
	for word := range strings.FieldsSeq(name) {
		if abbreviations[word] != nil {
			return word, abbreviations[word]
		}
	}
	return "", nil
}

func hoursFromUTC(t time.Time, zone *time.Location) float64 {
	_, seconds := t.In(zone).Zone()
	return float64(seconds) / 3600
}

// resolveAt is resolve for a time in one of the row's columns.
func (m *Mapper) resolveAt(position int, written time.Time, form timeForm) (time.Time, error) {
	var source columnZone
	if form == wallClock {
		if source = m.zoneAt(position, written); source.err != nil {
			return written, source.err
		}
	}
	return resolve(written, form, source.Location, m.opts.Location)
}
