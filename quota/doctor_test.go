package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/cli/doctor"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestDoctorOnRedis(t *testing.T) {
	c, server := newCLI(t), redistest.Start(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr + "?prefix=app:&ttl=7d"
	c.ok("add", "alice", "--files", "1")
	advice := c.ok("doctor")
	assert.Contains(t, advice, "advice     replicas")
	assert.Regexp(t, `2026-03-08 +1 +2  █+\n.* onward +1 +3  █+\n\nNo problem found.\n$`, advice)

	server.Do("hset", "app:{\x1b[2J}_20260301", "RealTimeFileNum", 1)
	found := c.exits(exitFound, "doctor").stdout
	assert.Contains(t, found, "1 counter with no expiry")
	assert.Contains(t, found, `app:{\x1b[2J}_20260301`)
	assert.Contains(t, found, "1 problem found.")

	var report doctor.Report
	c.decode(&report, "doctor", "--fix")
	assert.Equal(t, 1, report.Count(doctor.Fixed))
	assert.InDelta(t, 7*24, server.Admin.TTL(t.Context(), "app:{\x1b[2J}_20260301").Val().Hours(), 1)

	login := server.Restricted()
	restricted := "redis://" + login.Username + ":" + login.Password + "@" + server.Addr
	assert.Contains(t, c.ok("doctor", "--store", restricted), "No problem found; 4 checks could not be made.")
	assert.Contains(t, c.exits(exitFound, "doctor", "--store", restricted+"?scripts=true").stdout, "Lua is forbidden")
}

func TestDoctorOnLevelDB(t *testing.T) {
	c := newCLI(t)
	c.exits(exitFailed, "doctor")
	c.ok("add", "alice", "--files", "1")
	assert.Contains(t, c.ok("doctor"), "on disk: 1 counter")

	require.NoError(t, os.Remove(filepath.Join(c.dir, "data", "CURRENT")))
	assert.Contains(t, c.exits(exitFound, "doctor").stdout, "problem    integrity")
}

func TestDoctorOnMemory(t *testing.T) {
	assert.Contains(t, newCLI(t).ok("doctor", "--store", "memory:"), "end with the process")
}
