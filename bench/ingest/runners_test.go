package ingest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

const checkout = "../.."

// A runner counts an input into an empty store.
type runner func(tb testing.TB, in input, into store) cost

type cost struct {
	time  time.Duration
	peak  int64 // the most resident bytes of the process
	redis int64 // bytes left there
}

func awkAndPipe(tb testing.TB, in input, into store) cost {
	key := "{%s}_" + day.Format("20060102")
	sum := in.awk(tb, `printf "HINCRBY `+key+` RealTimeFileNum %d\r\nHINCRBY `+key+` RealTimeFileQuota %.0f\r\nEXPIRE `+key+` 2592000 NX\r\n", `+
		`user, files[user], user, bytes[user], user`)
	send := exec.Command(servertest.Binary(tb, "redis-cli", "redis-tools"), "-u", "redis://"+into.server.Addr, "--pipe")
	var err error
	send.Stdin, err = sum.StdoutPipe()
	require.NoError(tb, err)
	start := time.Now()
	require.NoError(tb, errors.Join(sum.Start(), send.Run(), sum.Wait()))
	return cost{time: time.Since(start)}
}

// A command is the path of a build of quota.
type command string

func build(tb testing.TB) command {
	path := filepath.Join(tb.TempDir(), "quota")
	said, err := exec.Command("go", "build", "-C", checkout, "-buildvcs=false", "-o", path, "./quota").CombinedOutput()
	require.NoError(tb, err, "%s", said)
	return command(path)
}

func (c command) fromFile(tb testing.TB, in input, into store) cost {
	var said strings.Builder
	cmd := exec.Command(string(c), append([]string{"ingest", "--store", into.url, in.path}, in.flags...)...)
	cmd.Dir, cmd.Stderr = tb.TempDir(), &said
	servertest.DieWithParent(cmd)
	start := time.Now()
	require.NoError(tb, cmd.Start())
	peak := make(chan int64, 1)
	go func() { peak <- watchMemory(cmd.Process.Pid) }()
	require.NoError(tb, cmd.Wait(), &said)
	return cost{time: time.Since(start), peak: <-peak}
}

// watchMemory returns a process's peak once it has ended, or zero without /proc. The
// figure in its rusage would include this process, from before the exec.
func watchMemory(pid int) (peak int64) {
	for ; ; time.Sleep(20 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		_, rest, _ := bytes.Cut(status, []byte("VmHWM:"))
		var kib int64
		if _, err := fmt.Sscan(string(rest), &kib); err != nil {
			return peak
		}
		peak = kib << 10
	}
}

func (c command) export(tb testing.TB, from store) []string {
	text, err := exec.Command(string(c), "export", "--store", from.url).Output()
	require.NoError(tb, err)
	_, rows, _ := strings.Cut(string(text), "\n")
	return slices.Sorted(strings.Lines(rows))
}
