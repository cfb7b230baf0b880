package main

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

func TestTheCommandsInTheReadme(t *testing.T) {
	readme := readText(t, "../README.md")
	lines := regexp.MustCompile(`(?m)^    (?:go run \./)?quota ([^#\n]*)`).FindAllStringSubmatch(readme, -1)
	statuses := []int{exitDone, exitDone, exitDone, exitFound, exitDone, exitDone}
	require.Len(t, lines, len(statuses))

	c, server := newCLI(t), redistest.Start(t)
	here := strings.NewReplacer("leveldb:quota-data", c.leveldb("data"), "localhost", server.Addr,
		"examples/", "../examples/", "changes.jsonl", c.dir+"/changes.jsonl")
	c.clock.Advance(24 * time.Hour) // reconcile takes only days that have ended
	for i, line := range lines {
		args := strings.Fields(line[1])
		for j := range args {
			args[j] = here.Replace(args[j])
		}
		c.exits(statuses[i], args...)
	}
	assert.Positive(t, server.Admin.DBSize(t.Context()).Val())
	c.ok("diff", c.leveldb("data"), "redis://"+server.Addr) // the undo has put everything back
}
