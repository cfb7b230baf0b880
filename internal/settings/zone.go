package settings

import (
	"fmt"
	"os"
	"strings"
	"time"
)

const offsetLayout = "-07:00"

// LoadZone reads a name such as UTC, Asia/Shanghai or +08:00. It refuses
// "Local", as days must not depend on the machine.
func LoadZone(name string) (*time.Location, error) {
	if t, err := time.Parse(offsetLayout, name); err == nil {
		_, offset := t.Zone()
		return time.FixedZone(name, offset), nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || zone == time.Local {
		return nil, fmt.Errorf("there is no zone %q", name)
	}
	return zone, nil
}

// nameOf returns a name that loads as the same days, or "". A zone's own name
// may be "Local", or made up.
func nameOf(zone *time.Location) string {
	link, _ := os.Readlink("/etc/localtime") // empty where there is none
	_, local, _ := strings.Cut(link, "zoneinfo/")
	names := []string{zone.String()}
	if zone == time.Local {
		names = []string{strings.TrimPrefix(os.Getenv("TZ"), ":"), local}
	}
	for _, name := range append(names, time.Now().In(zone).Format(offsetLayout)) {
		if named, err := LoadZone(name); err == nil && sameDays(zone, named) {
			return name
		}
	}
	return ""
}

// sameDays compares offsets over the coming year, so that two names of one zone
// agree, and a zone does not agree with its winter time.
func sameDays(a, b *time.Location) bool {
	now := time.Now()
	for t := now; t.Sub(now) < 366*24*time.Hour; t = t.Add(time.Hour) {
		_, inA := t.In(a).Zone()
		if _, inB := t.In(b).Zone(); inA != inB {
			return false
		}
	}
	return true
}
