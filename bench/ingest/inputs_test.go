package ingest

import (
	"bufio"
	"fmt"
	"math/rand/v2"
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

var day = time.Now().UTC().Truncate(24 * time.Hour)

// A format's line takes a row's number, user, size, time as text, and Unix time.
type format struct {
	name, header, line string
	// sum is awk that adds a line to files[user] and bytes[user].
	sum   string
	flags []string
}

var (
	plainCSV = format{"csv", "user,time,bytes\n", "%[2]d,%[4]s,%[3]d\n",
		`BEGIN { FS = "," } NR > 1 { files[$1]++; bytes[$1] += $3 }`, nil}
	csvWithIDs = format{"csv-ids", "id,user,time,bytes\n", "e%[1]d,%[2]d,%[4]s,%[3]d\n",
		`BEGIN { FS = "," } NR > 1 { files[$2]++; bytes[$2] += $4 }`, nil}
	canal = format{"canal", "",
		`{"data":[{"id":"%[1]d","user_id":"%[2]d","size":"%[3]d","name":"p%[1]d.jpg","created_at":"%[4]s","deleted_at":null}],` +
			`"database":"media","es":%[5]d000,"id":%[1]d,"isDdl":false,"old":null,"pkNames":["id"],"sql":"","table":"files","ts":%[5]d300,"type":"INSERT"}` + "\n",
		`BEGIN { FS = "\"" } { files[$10]++; bytes[$10] += $14 }`, nil}

	// These two have the same values, in lines of the same length.
	flatJSON = format{"flat", "",
		`{"time":"%[4]s","actor_login":"%[2]d","request_method":"PUT","request_uri":"/p%[1]d.jpg","data_kind":"jpeg","data_size":"%[3]d"}` + "\n",
		`BEGIN { FS = "\"" } { files[$8]++; bytes[$8] += $24 }`,
		[]string{"--columns=user=actor_login,bytes=data_size", "--where=request_method=PUT"}}
	nestedJSON = format{"nested", "",
		`{"time":"%[4]s","actor":{"login":"%[2]d"},"request":{"method":"PUT","uri":"/p%[1]d.jpg"},"data":{"kinds":"jpeg","size":"%[3]d"}}` + "\n",
		`BEGIN { FS = "\"" } { files[$10]++; bytes[$10] += $30 }`,
		[]string{"--columns=user=actor.login,bytes=data.size", "--where=request.method=PUT"}}
)

// An input is a file of one day's uploads.
type input struct {
	format
	path   string
	rows   int
	totals []string // by awk, as sorted rows of an export
}

func newInput(tb testing.TB, f format, rows, users int) input {
	file, err := os.Create(filepath.Join(tb.TempDir(), "uploads"))
	require.NoError(tb, err)
	w, random := bufio.NewWriter(file), rand.New(rand.NewPCG(1, 2))
	_, _ = w.WriteString(f.header)
	for i := range rows {
		at := day.Add(24 * time.Hour / time.Duration(rows) * time.Duration(i))
		fmt.Fprintf(w, f.line, i, 10_000_000+random.IntN(users), 1000+random.IntN(5_000_000), at.Format(time.DateTime), at.Unix())
	}
	require.NoError(tb, w.Flush())
	require.NoError(tb, file.Close())

	in := input{format: f, path: file.Name(), rows: rows}
	totals, err := in.awk(tb, `printf "%s,`+day.Format(time.DateOnly)+`,%d,%.0f\n", user, files[user], bytes[user]`).Output()
	require.NoError(tb, err)
	in.totals = slices.Sorted(strings.Lines(string(totals)))
	return in
}

// awk sums the input, and then runs a statement for each user.
func (in input) awk(tb testing.TB, statement string) *exec.Cmd {
	return exec.Command(servertest.Binary(tb, "mawk", "mawk"), in.sum+" END { for (user in files) "+statement+" }", in.path)
}
