package table

import "regexp"

// unitInName matches the end of "Size (MB)", "size_kib" or "sizeMB".
var unitInName = regexp.MustCompile(`(?:^|[^A-Za-z])((?i)[kmgt]i?b)\W*$|[a-z]([KMGT]i?[Bb])$`)

// unitOf returns the unit that a column's name gives its numbers, if any.
func unitOf(name string) string {
	if m := unitInName.FindStringSubmatch(name); m != nil {
		return m[1] + m[2]
	}
	return ""
}
