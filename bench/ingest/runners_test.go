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
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/kafkatest"
	"github.com/quota/quota/internal/testing/releasetest"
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

func build(tb testing.TB, source string) command {
	path := filepath.Join(tb.TempDir(), "quota")
	said, err := exec.Command("go", "build", "-C", source, "-buildvcs=false", "-o", path, "./quota").CombinedOutput()
	require.NoError(tb, err, "%s", said)
	return command(path)
}

func buildFirstRelease(tb testing.TB) command {
	source := tb.TempDir()
	err := releasetest.UnpackFirst(checkout, source)
	if errors.Is(err, releasetest.ErrNoHistory) {
		servertest.Lacks(tb, "%v", err)
	}
	require.NoError(tb, err)
	return build(tb, source)
}

func (c command) fromFile(tb testing.TB, in input, into store) cost {
	return c.ingest(tb, in.path, into, func(*os.Process) {}, in.flags...)
}

// fromKafka ends when every message is committed. The broker runs in this process.
func (c command) fromKafka(tb testing.TB, in input, into store) cost {
	text, err := os.ReadFile(in.path)
	require.NoError(tb, err)
	broker := kafkatest.Start(tb)
	defer broker.Close()
	for some := range slices.Chunk(bytes.Split(bytes.TrimSpace(text), []byte("\n")), 10_000) {
		broker.Send(time.Now(), some...)
	}
	return c.ingest(tb, "kafka://"+broker.ListenAddrs()[0]+"/"+kafkatest.Topic, into, func(consumer *os.Process) {
		for deadline := time.Now().Add(5 * time.Minute); broker.Committed() < broker.Sent && time.Now().Before(deadline); {
			time.Sleep(10 * time.Millisecond)
		}
		require.NoError(tb, consumer.Signal(syscall.SIGTERM))
	})
}

func (c command) ingest(tb testing.TB, source string, into store, meanwhile func(*os.Process), flags ...string) cost {
	var said strings.Builder
	cmd := exec.Command(string(c), append([]string{"ingest", "--store", into.url, source}, flags...)...)
	cmd.Dir, cmd.Stderr = tb.TempDir(), &said
	servertest.DieWithParent(cmd)
	start := time.Now()
	require.NoError(tb, cmd.Start())
	peak := make(chan int64, 1)
	go func() { peak <- watchMemory(cmd.Process.Pid) }()
	meanwhile(cmd.Process)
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
