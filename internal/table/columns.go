package table

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
)

// A Role is what a column means.
type Role int

// The roles. A size is Bytes, or BytesHigh whole GiB plus BytesLow.
const (
	User Role = iota
	Time
	Day
	Files
	Bytes
	BytesHigh
	BytesLow
	ID
	Deleted
	roleCount
)

var roleNames = [roleCount]string{"user", "time", "day", "files", "bytes", "bytes_high", "bytes_low", "id", "deleted"}

func (r Role) String() string { return roleNames[r] }

// commonNames lists, folded, the names that each role goes by. A name in an
// earlier group wins; two from one group are ambiguous.
var commonNames = [roleCount][][]string{
	User: {{"user"}, {"userid", "uid", "owner", "ownerid", "uploader", "uploaderid"}, {"account", "accountid", "customer", "customerid"}, {"username"}},
	Time: {
		{"time"},
		{"timestamp", "ts", "at", "datetime", "eventtime", "uploadedat", "uploadtime", "uploaded"},
		{"createdat", "created", "createtime", "createdtime", "createdon", "gmtcreate"},
	},
	Day:       {{"day"}, {"date", "dt", "ds", "uploaddate", "eventdate"}},
	Files:     {{"files"}, {"filecount", "numfiles", "filenum", "totalfiles", "realtimefilenum"}, {"count", "uploads"}},
	Bytes:     {{"bytes"}, {"size", "filesize", "sizebytes", "sizeinbytes", "bytesize", "filesizebytes", "totalbytes", "totalsize", "contentlength", "realtimefilequota"}},
	BytesHigh: {{"byteshigh", "sizehigh"}},
	BytesLow:  {{"byteslow", "sizelow"}},
	ID:        {{"eventid"}, {"id"}},
	Deleted:   {{"deletedat", "deletetime", "deletedtime", "deletedon"}, {"deleted", "isdeleted"}},
}

// Columns names the column of each role that a common name does not find. An
// empty name says that no column has the role.
type Columns map[Role]string

// ParseColumns reads a list such as "user=owner,bytes=size".
func ParseColumns(list string) (Columns, error) {
	columns := Columns{}
	for pair := range strings.SplitSeq(list, ",") {
		if strings.TrimSpace(pair) == "" {
			continue
		}
		key, name, paired := strings.Cut(pair, "=")
		role := Role(slices.Index(roleNames[:], strings.ToLower(strings.TrimSpace(key))))
		if !paired || role < 0 {
			return nil, fmt.Errorf("%s in the columns is not ROLE=NAME, with a role of %s", show(pair), strings.Join(roleNames[:], ", "))
		}
		if _, twice := columns[role]; twice {
			return nil, fmt.Errorf("the columns name %s twice", role)
		}
		columns[role] = strings.TrimSpace(name)
	}
	return columns, nil
}

// Without returns a copy of c in which no column has the role.
func (c Columns) Without(role Role) Columns {
	without := Columns{}
	maps.Copy(without, c)
	without[role] = ""
	return without
}

// find returns the positions of the best candidates for a role.
func (c Columns) find(role Role, names []string) []int {
	where := func(matches func(name string) bool) (found []int) {
		for i, name := range names {
			if matches(name) {
				found = append(found, i)
			}
		}
		return found
	}
	if want, named := c[role]; named {
		if found := where(func(name string) bool { return name == want && want != "" }); found != nil {
			return found
		}
		return where(func(name string) bool { return fold(name) == fold(want) && fold(want) != "" })
	}
	for _, group := range commonNames[role] {
		if found := where(func(name string) bool { return slices.Contains(group, fold(name)) && !c.claims(name) }); found != nil {
			return found
		}
	}
	return nil
}

func (c Columns) claims(name string) bool {
	for _, claimed := range c {
		if fold(claimed) == fold(name) {
			return true
		}
	}
	return false
}

// known returns how many roles the names fill.
func (c Columns) known(names []string) (n int) {
	for role := range roleCount {
		if c.find(role, names) != nil {
			n++
		}
	}
	return n
}

// fold makes "User ID", "user_id" and "userId" one name.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}
