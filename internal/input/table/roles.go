package table

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/quota/quota/internal/input/notes"
)

const absent = -1

// ErrTooWide is the error for more than [MaxColumns] columns.
var ErrTooWide = fmt.Errorf("there are more columns than the limit of %d", MaxColumns)

// creationNames can also be the time at which a job wrote a total.
var creationNames = []string{"createdat", "created", "createtime", "createdtime", "createdon", "gmtcreate"}

// commonNames lists, folded, the names that each role goes by. A name in an
// earlier group wins, and any of them wins over one that has to be [undecorated].
// Two from one group are ambiguous. Every column with a name of Deleted has that role.
var commonNames = [roleCount][][]string{
	User: {{"user"}, {"userid", "uid", "owner", "ownerid", "uploader", "uploaderid"}, {"account", "accountid", "customer", "customerid"}, {"username"}},
	Time: {{"time"}, {"timestamp", "ts", "at", "datetime", "eventtime", "uploadedat", "uploadtime", "uploaded"}, creationNames},
	Day:  {{"day"}, {"date", "dt", "ds", "uploaddate", "eventdate"}},
	Files: {
		{"files"}, {"filecount", "numfiles", "filenum", "totalfiles", "realtimefilenum"}, {"count", "uploads"},
		{"cnt", "filecnt", "filescnt", "filescount", "nfiles", "numberoffiles", "uploadcount", "uploadcnt", "numuploads", "totaluploads"},
	},
	Bytes: {
		{"bytes"}, {"size", "filesize", "sizebytes", "sizeinbytes", "bytesize", "filesizebytes", "totalbytes", "totalsize", "contentlength", "realtimefilequota"},
	},
	BytesHigh: {{"byteshigh", "sizehigh"}},
	BytesLow:  {{"byteslow", "sizelow"}},
	ID:        {{"eventid"}, {"id"}},
	Deleted: {{
		"deletedat", "deletetime", "deletedtime", "deletedon", "deleteddate", "datedeleted", "deletiontime", "deltime", "gmtdeleted", "discardedat",
		"deleted", "isdeleted", "isdelete", "isdel", "delflag", "deleteflag", "deletedflag", "softdeleted", "isremoved",
	}},
	year:         {{"year"}},
	month:        {{"month"}},
	deleteMarker: {{"isdeletemarker", "deletemarker"}},
}

// possibleNames match the folded names that could have a role, and are too
// uncertain to be given it.
var possibleNames = [roleCount]*regexp.Regexp{
	User:    regexp.MustCompile(`^(created|uploaded|owned)by$|(user|owner|creator|author|member|tenant|org|team|account|customer)(id)?$`),
	Files:   subjects[someCount],
	Bytes:   regexp.MustCompile(`size|bytes|^len(gth)?$`),
	Deleted: regexp.MustCompile(`status|state$|^del$|delet|remov|trash|archiv|purge|^(is)?(active|valid|enabled|live|alive|visible)$`),
}

// find returns the positions of the best candidates for a role, among names and
// their folded forms.
func (c Columns) find(role Role, names, folded []string) []int {
	if want, named := c[role]; named {
		return findNamed(want, names, folded)
	}
	if found := c.findCommon(role, folded, folded); found != nil && role != Deleted {
		return found
	}
	plain := make([]string, len(names))
	for i := range names {
		if folded[i] != "" {
			plain[i] = undecorated(role, names[i], folded[i])
		}
	}
	return c.findCommon(role, plain, folded)
}

func (c Columns) findCommon(role Role, plain, folded []string) (found []int) {
	for _, group := range commonNames[role] {
		for i, name := range plain {
			if slices.Contains(group, name) && !c.claims(folded[i]) {
				found = append(found, i)
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

func isCommon(role Role, folded string) bool {
	return slices.ContainsFunc(commonNames[role], func(group []string) bool { return slices.Contains(group, folded) })
}

func findNamed(want string, names, folded []string) []int {
	if found := where(names, func(name string) bool { return name == want && want != "" }); found != nil {
		return found
	}
	want = fold(want)
	return where(folded, func(name string) bool { return name == want && want != "" })
}

func where(names []string, matches func(name string) bool) (found []int) {
	for i, name := range names {
		if matches(name) {
			found = append(found, i)
		}
	}
	return found
}

func (c Columns) claims(folded string) bool {
	for _, claimed := range c {
		if fold(claimed) == folded {
			return true
		}
	}
	return false
}

// known returns how many roles the names fill.
func (c Columns) known(names []string) (n int) {
	folded := foldAll(names)
	for role := range year {
		if c.find(role, names, folded) != nil {
			n++
		}
	}
	return n
}

// A layout is which column has which role.
type layout struct {
	opts      Options
	names     []string // of the input's columns, then of the constants
	folded    []string // empty for those to ignore
	width     int      // how many are the input's
	constants []Cell

	position [roleCount]int // but see markers
	markers  []marker       // the columns with the role Deleted
	tests    []test
	uses     []Use
	suspects []suspect

	unit     string // of sizes that have none
	borrowed string // see [Row]
	// rivalDay is set where the day column has as good a claim as the time column.
	rivalDay bool
}

// A Use is a column of the input that is read, and its role.
type Use struct {
	Position int
	Role     Role // negative for a column that only a condition reads
}

// A missingColumn is the error for a role or condition that has no column.
type missingColumn struct {
	cause, remedy string
	role          Role // negative for a condition
	name          string
	named         bool // by a flag
}

func (m missingColumn) Error() string {
	if m.remedy == "" {
		return m.cause
	}
	return m.cause + ": " + m.remedy
}

func (l *layout) decide(names []string, opts Options) error {
	if len(names) > MaxColumns {
		return ErrTooWide
	}
	l.opts, l.names, l.width = opts, slices.Clone(names), len(names)
	for _, name := range slices.Sorted(maps.Keys(opts.Constants)) {
		cell := Cell{Exact, opts.Constants[name]}
		if cell.Text == "" {
			cell.Kind = Null
		}
		l.names, l.constants = append(l.names, name), append(l.constants, cell)
	}
	l.folded = foldAll(l.names)
	for _, name := range opts.Ignore {
		for _, i := range findNamed(name, l.names, l.folded) {
			l.folded[i] = ""
		}
	}
	for role := range roleCount {
		if err := l.assign(role); err != nil {
			return err
		}
	}
	if err := cmp.Or(l.checkRoles(), l.bindConditions()); err != nil {
		return err
	}
	l.settleTime()
	for role, i := range l.position {
		dating := Role(role) == Time || Role(role) == Day || Role(role) == year || Role(role) == month
		switch {
		case i == absent || Role(role) == Deleted:
		case i < l.width:
			l.uses = append(l.uses, Use{i, Role(role)})
		case !dating && Role(role) != Files && Role(role) != deleteMarker, dating && !l.inInput(Time) && !l.inInput(Day):
			l.borrowed = l.constantsText()
		}
	}
	l.findSuspects()
	return nil
}

// constantsText goes into event ids, so it can never change.
func (l *layout) constantsText() (s string) {
	for i, c := range l.constants {
		s += l.names[l.width+i] + "=" + c.Text + "/"
	}
	return s
}

func (l *layout) assign(role Role) error {
	l.position[role] = absent
	if l.overruled(role) {
		return nil
	}
	found := l.opts.Columns.find(role, l.names[:l.width], l.folded[:l.width])
	if found == nil && role != ID { // As an event id, a constant would make one row of a user's many.
		found = l.opts.Columns.find(role, l.names, l.folded)
	}
	switch name := l.opts.Columns[role]; {
	case len(found) == 0 && name != "":
		return l.notAmong("--columns", role, name)
	case len(found) == 0:
		return nil
	case role == Deleted:
		for _, i := range found {
			if l.markers = append(l.markers, newMarker(i, l.folded[i])); i < l.width {
				l.uses = append(l.uses, Use{i, role})
			}
		}
	case len(found) > 1 && role < year:
		return fmt.Errorf("both %s and %s could be the %s column: choose with --columns %[3]s=NAME",
			show(l.names[found[0]]), show(l.names[found[1]]), role)
	}
	l.position[role] = found[0]
	return nil
}

// overruled reports whether the options leave no use for a role.
func (l *layout) overruled(role Role) bool {
	named := l.opts.Columns
	switch role {
	case Time:
		return l.opts.Timeless || named[Time] == "" && named[Day] != ""
	case Day:
		return l.opts.Timeless
	case year, month:
		return !l.Has(Day)
	case Bytes:
		return named[Bytes] == "" && named[BytesHigh] != ""
	case Deleted:
		return l.opts.UploadsOnly
	default:
		return false
	}
}

func (l *layout) checkRoles() error {
	if name, named := l.opts.Columns[Bytes]; l.Has(Bytes) || named && name == "" {
		l.position[BytesHigh], l.position[BytesLow] = absent, absent
	} else if !l.Has(BytesHigh) && !l.Has(BytesLow) && l.Has(User) {
		return l.missing(Bytes)
	}
	switch {
	case !l.Has(User):
		return l.missing(User)
	case !l.Has(Time) && !l.Has(Day) && !l.opts.Timeless:
		return l.missing(Time)
	case l.Has(BytesHigh) && !l.Has(BytesLow):
		return l.missing(BytesLow)
	case l.Has(BytesLow) && !l.Has(BytesHigh):
		return l.missing(BytesHigh)
	case l.Has(Bytes):
		l.unit = unitOf(l.names[l.position[Bytes]])
	}
	return nil
}

// settleTime weighs a day column against a time column. A partition's day is
// often that of the load, so it yields, unless the rows are totals and the time
// can be that of the job.
func (l *layout) settleTime() {
	if l.opts.Columns[Time] != "" || !l.Has(Time) || !l.Has(Day) {
		return
	}
	if !l.inInput(Time) && l.inInput(Day) {
		l.position[Time] = absent
		return
	}
	day := l.folded[l.position[Day]]
	l.rivalDay = l.inInput(Day) && day != "dt" && day != "ds" || l.Has(Files) && slices.Contains(creationNames, l.folded[l.position[Time]])
}

// missing advises --columns only if there are enough unused ones to choose from.
func (l *layout) missing(role Role) error {
	spare := 0
	for i, name := range l.names {
		if name != "" && !l.isUsed(i) {
			spare++
		}
	}
	needed := 1
	if role == User && !l.Has(Time) && !l.Has(Day) && !l.opts.Timeless {
		needed++
	}
	remedy := "add one"
	switch {
	case spare >= needed:
		remedy = fmt.Sprintf("name it with --columns %s=NAME", role)
	case role == Bytes:
		remedy += ", or to count only files, give --columns bytes="
	case role == Time:
		remedy += ", or put the file in a folder such as day=2026-03-01"
	}
	return missingColumn{cause: fmt.Sprintf("no %s column is among %s", role, l.listing()), remedy: remedy, role: role, name: role.String()}
}

func (l *layout) notAmong(flag string, role Role, name string) error {
	return missingColumn{cause: fmt.Sprintf("%s names %s, which is not among %s", flag, show(name), l.listing()), role: role, name: name, named: true}
}

func (l *layout) listing() string { return "[" + shortList(l.names, show) + "]" }

func shortList(names []string, format func(string) string) string {
	const most = 12
	shown := make([]string, min(len(names), most))
	for i := range shown {
		shown[i] = format(names[i])
	}
	if len(names) > most {
		shown = append(shown, "…")
	}
	return strings.Join(shown, ", ")
}

// Has reports whether a column or a constant has the role.
func (l *layout) Has(role Role) bool { return l.position[role] != absent }

func (l *layout) inInput(role Role) bool { return l.Has(role) && l.position[role] < l.width }

// Position returns which of the input's columns has the role, if one does.
func (l *layout) Position(role Role) (int, bool) { return l.position[role], l.inInput(role) }

// Used lists the cells that have a role or a condition.
func (l *layout) Used() []Use { return l.uses }

// Uses reports whether a Mapper looks at the cell in a position, if only to see that
// it can be left unused.
func (l *layout) Uses(position int) bool {
	return l.isUsed(position) || slices.ContainsFunc(l.suspects, func(s suspect) bool { return s.position == position })
}

// isUsed reports whether a column or a constant has a role or a condition.
func (l *layout) isUsed(position int) bool {
	return slices.Contains(l.position[:], position) ||
		slices.ContainsFunc(l.markers, func(m marker) bool { return m.position == position }) ||
		slices.ContainsFunc(l.tests, func(t test) bool { return t.position == position })
}

// Name returns that of a column.
func (l *layout) Name(position int) string { return l.names[position] }

// argument returns a column's name between two parts of a flag's value.
func (l *layout) argument(before string, position int, after string) string {
	return argument(before + l.names[position] + after)
}

// explain notes what decide chose, and what else it could have.
func (l *layout) explain() {
	var chosen, unused []string
	for role := range year {
		if role == Deleted || !l.Has(role) && role != Files {
			continue
		}
		part := role.String() + "=" + l.label(l.position[role])
		switch {
		case !l.Has(role):
			part = "each row is one file"
		case role == User && l.opts.UserPattern != nil:
			part += " by --user-pattern"
		case role == Bytes && l.unit != "":
			part += " in " + l.unit
		}
		if others := l.alternatives(role); others != "" {
			part += " (" + others + " could be the " + role.String() + " too)"
		}
		chosen = append(chosen, part)
	}
	for i, name := range l.names[:l.width] {
		if !l.isUsed(i) && name != "" {
			unused = append(unused, name)
		}
	}
	if slices.Sort(unused); len(unused) > 0 {
		chosen[len(chosen)-1] += "; not used: " + shortList(unused, bare)
	}
	l.opts.Notes.Assume(notes.Columns, "%s", strings.Join(chosen, ", "))
	if l.opts.Timeless {
		l.opts.Notes.Assume(notes.Times, "days are those of %s, on which the changes were made", l.opts.Location)
	} else {
		l.opts.Notes.Assume(notes.Times, "days are those of %s, and times without a zone are in %s (--source-tz)", l.opts.Location, cmp.Or(l.opts.SourceLocation, l.opts.Location))
	}
	if len(l.opts.Where) > 0 {
		l.opts.Notes.Assume(notes.Rows, "only those where %s", describeConditions(l.opts.Where))
	}
	l.explainDeletes()
}

func (l *layout) label(position int) string {
	switch {
	case position == absent:
		return ""
	case position >= l.width:
		return bare(l.names[position]) + " from the folder"
	}
	return bare(l.names[position])
}

// alternatives lists the unused columns whose names suit a role that the user has
// not settled.
func (l *layout) alternatives(role Role) string {
	if _, named := l.opts.Columns[role]; named {
		return ""
	}
	var others []string
	for i, name := range l.folded[:l.width] {
		if !l.isUsed(i) && (isCommon(role, name) || possibleNames[role] != nil && possibleNames[role].MatchString(name)) {
			others = append(others, l.names[i])
		}
	}
	return shortList(others, bare)
}

// bare is show without the quotes.
func bare(name string) string {
	quoted := show(name)
	return quoted[1 : len(quoted)-1]
}
