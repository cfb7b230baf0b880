package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Tool is one that writes change events. The zero Tool is none.
type Tool string

// The tools whose events package ingest reads.
const (
	Canal    Tool = "Canal"
	Debezium Tool = "Debezium"
	Maxwell  Tool = "Maxwell"
)

// ToolOf goes by members that no table of uploads would have together.
func ToolOf(o Object) Tool {
	has := func(name string) bool { return o.Index(name) >= 0 }
	switch {
	case has("op") && (has("after") || has("before") || o.Get("source").IsObject()),
		has("ddl") && has("source"), has("status") && has("event_count"), len(o) == 1 && has("ts_ms"):
		return Debezium
	case has("isDdl"), has("es") && has("data") && has("table"):
		return Canal
	case !has("database"):
		return ""
	}
	switch about, _, hasDash := strings.Cut(o.Get("type").Text, "-"); {
	case o.Get("data").IsObject(), hasDash && (about == "table" || about == "database" || about == "bootstrap"),
		has("ts") && has("type") && (has("xid") || len(o) <= 4):
		return Maxwell
	}
	return ""
}

// refuseChange is for a reader of rows, to which the images in an event would be uploads.
func refuseChange(o Object) error {
	if payload := o.Get("payload"); payload.IsObject() && len(o) <= 2 {
		o = payload.Members(nil)
	}
	if tool := ToolOf(o); tool != "" {
		return fmt.Errorf("it is a change event of %s, and no row or total: count changes with quota ingest, and reconcile with an export of the table", tool)
	}
	return nil
}

// explainMissing says why an object lacks a role, where naming a member would not help.
func explainMissing(o Object, missing missingColumn) error {
	array, first := firstArrayOfObjects(o)
	switch action := o.Get("action").Text; {
	case array == "Records" && first.Index("eventSource") >= 0:
		return errors.New("it is an object store's event notification, which is not read: " +
			"write a row for each of its records, or reconcile with the store's inventory and --user-pattern")
	case array == "change" && first.Index("kind") >= 0, len(action) == 1 && (array == "columns" || array == "identity" || action == "B" || action == "C"):
		return errors.New("it is a change event of wal2json, which is not read: use Debezium for PostgreSQL")
	case missing.role == absent || missing.named:
		return missing
	}
	suits := func(name string) bool {
		_, leaf := splitPath(name)
		return isCommon(missing.role, fold(leaf))
	}
	inner := innerPaths(o)
	switch i := slices.IndexFunc(inner, suits); {
	case i >= 0:
		missing.remedy = fmt.Sprintf("name it by its path, as in --columns %s", argument(missing.role.String()+"="+inner[i]))
	case array != "" && (len(o) == 1 || slices.ContainsFunc(first, func(m Member) bool { return suits(m.Name) })):
		return fmt.Errorf("its rows are inside the array %s, which is not read: write each as a line of its own", show(array))
	case inner != nil:
		missing.remedy = fmt.Sprintf("name it with --columns %s=NAME, which can be a path such as %s", missing.role, bare(inner[0]))
	}
	return missing
}

func firstArrayOfObjects(o Object) (name string, first Object) {
	for _, member := range o {
		elements := member.Elements()
		if element := elements.Next(); element.IsObject() {
			return member.Name, element.Members(nil)
		}
	}
	return "", nil
}

// isBinary reports whether text has a control character that no table or JSON does.
func isBinary(text string) bool {
	return strings.ContainsFunc(text, func(r rune) bool { return r < '\t' && r != hiveSeparator })
}
