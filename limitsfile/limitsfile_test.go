package limitsfile

import (
	"context"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

const monthTTL = 32 * day

func write(t *testing.T, path, content string) string {
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func load(t *testing.T, content string) (*File, error) {
	return Load(write(t, filepath.Join(t.TempDir(), "limits.yaml"), content), monthTTL)
}

func limitsOf(t *testing.T, f *File, user string) []quota.Limit {
	limits, err := f.Limits(t.Context(), user)
	require.NoError(t, err)
	return limits
}

func TestPlansDefaultAndOwnLimits(t *testing.T) {
	content, err := os.ReadFile("testdata/limits.yaml")
	require.NoError(t, err)
	fromWindows := "\ufeff---\r\n" + strings.ReplaceAll(string(content), "\n", " # a note\r\n")
	for _, content := range []string{string(content), fromWindows} {
		f, err := load(t, content)
		require.NoError(t, err)
		assert.Equal(t, []quota.Limit{quota.MaxFiles(100), quota.MaxBytes(5 << 30), quota.MaxBytes(50 << 30).Over(30)}, limitsOf(t, f, "alice"))
		assert.Equal(t, []quota.Limit{quota.MaxBytes(1 << 40).PerMonth()}, limitsOf(t, f, "42"))
		assert.Equal(t, Plan{"", []Limit{{Limit: quota.MaxBytes(20 << 30), Text: "20 GiB/day"}}}, f.Plan("77"))
		assert.Equal(t, "free", f.Plan("042").Name)
	}
}

func TestUsersAndPlansStayText(t *testing.T) {
	users := []string{"007", "7", "1e3", "1000", "no", "false", "null", "~", "0x10", "2026-03-01", "1_000", "<<", "用户"}
	f, err := load(t, "users:\n  "+strings.Join(users, ": null\n  ")+": null\ndefault: &none []\nplans:\n  null: [1 file/day]\n  staff: *none\n")
	require.NoError(t, err)
	for _, user := range users {
		assert.Equal(t, []quota.Limit{quota.MaxFiles(1)}, limitsOf(t, f, user), user)
	}
	for _, user := range []string{"16", "1e+03", "No", "NULL"} {
		assert.Empty(t, limitsOf(t, f, user), user)
	}
}

func TestWaysToWriteALimit(t *testing.T) {
	for words, want := range map[string]quota.Limit{
		"0 files/day":                quota.MaxFiles(0),
		"010 Files / Day":            quota.MaxFiles(10),
		"1,000 files/1 day":          quota.MaxFiles(1000),
		"10\u00a0000 files/7days":    quota.MaxFiles(10_000).Over(7),
		"1.5GiB/day":                 quota.MaxBytes(3 << 29),
		"5 GB/month":                 quota.MaxBytes(5e9).PerMonth(),
		"0.1 KiB/day":                quota.MaxBytes(102),
		"9007199254740993 bytes/day": quota.MaxBytes(9007199254740993),
		"1536M/day":                  quota.MaxBytes(1536 << 20),
		"10 gb per day":              quota.MaxBytes(10e9),
		"1,5 Gi a month":             quota.MaxBytes(3 << 29).PerMonth(),
		"1,000 GB monthly":           quota.MaxBytes(1e12).PerMonth(),
		"2 gigabytes every 7 days":   quota.MaxBytes(2e9).Over(7),
		"５ＧＢ／30d":                    quota.MaxBytes(5e9).Over(30),
		"15 GB stored":               quota.MaxBytes(15e9).InTotal(),
		"15GB in total":              quota.MaxBytes(15e9).InTotal(),
		"2 TiB of Storage":           quota.MaxBytes(2 << 40).InTotal(),
		"10,000 files stored":        quota.MaxFiles(10_000).InTotal(),
		"1 TB/month from 15":         quota.MaxBytes(1e12).PerMonthFrom(15),
		"1 TB monthly from the 31st": quota.MaxBytes(1e12).PerMonthFrom(31),
		"1 TB a month from 01":       quota.MaxBytes(1e12).PerMonth(),
		"1'000 uploads daily":        quota.MaxFiles(1000),
	} {
		got, err := parseLimit(words)
		require.NoError(t, err, words)
		assert.Equal(t, want, got.Limit, words)
	}
}

func TestAPeriodThatCouldMeanSeveralThingsIsRefused(t *testing.T) {
	for _, words := range []string{
		"15 GB", "15 stored", "15 GB stored/day", "15 GB/day stored", "1 TB/day from 15",
		"1 TB/month from 0", "1 TB/month from 32", "1 TB/month from 99999999999999999999", "1 TB/month from 2026-03-15",
	} {
		_, err := parseLimit(words)
		assert.Error(t, err, words)
	}
}

func TestALimitNeedsAStoreThatCanEnforceIt(t *testing.T) {
	path := write(t, filepath.Join(t.TempDir(), "limits.yaml"), "default: 1 TB/month from 15\n")
	_, err := Load(path, 30*day)
	require.ErrorIs(t, err, ErrShortTTL)
	f, err := LoadWithoutTotals(path, monthTTL)
	require.NoError(t, err)

	write(t, path, "default: 15 GB stored\n")
	require.ErrorIs(t, f.Reload(), ErrNoTotals)
	assert.Equal(t, []quota.Limit{quota.MaxBytes(1e12).PerMonthFrom(15)}, limitsOf(t, f, "a"))
	_, err = Load(path, day)
	assert.NoError(t, err, "a total outlives the days")
}

func TestUnlimitedAndALimitWithoutAList(t *testing.T) {
	f, err := load(t, "default: 1 file/day\nplans:\n  staff: Unlimited\n  pro: 5 GB per day\nusers:\n  a: unlimited\n  b: [unlimited]\n  c: staff\n  d: pro\n")
	require.NoError(t, err)
	for _, user := range []string{"a", "b", "c"} {
		assert.Empty(t, limitsOf(t, f, user), user)
	}
	assert.Equal(t, []quota.Limit{quota.MaxBytes(5e9)}, limitsOf(t, f, "d"))
	assert.Equal(t, []quota.Limit{quota.MaxFiles(1)}, limitsOf(t, f, "e"))
	assert.Empty(t, f.Warnings())

	f, err = load(t, "default: unlimited\nplans:\n  unlimited: [1 TB/day]\n")
	require.NoError(t, err)
	assert.Equal(t, []quota.Limit{quota.MaxBytes(1e12)}, limitsOf(t, f, "a"), "a plan of that name comes first")
}

func TestWhatMayBeASlipIsReadAsTypedWithAWarning(t *testing.T) {
	for entry, want := range map[string]string{
		"a: [1.000 GB/day]":     `"1.000 GB/day" is read as 1.0 GB`,
		"alice, bob: []":        `"alice, bob" is read as one user`,
		"“42”: []":              `"“42”" is read with its quotes`,
		"\"ann \": []":          `"ann " has a space at one end`,
		"ann\u200b: []":         `"ann\u200b" has a character that does not show`,
		"\"*@example.com\": []": `"*@example.com" is read as one user`,
	} {
		f, err := load(t, "default: []\nusers:\n  Pat o'Neil: [1.5 GB/day]\n  "+entry)
		require.NoError(t, err, entry)
		require.Len(t, f.Warnings(), 1, entry)
		assert.Contains(t, f.Warnings()[0], "limits.yaml: line 4: "+want)
	}
}

func TestAmountsFollowTheLimitsUnit(t *testing.T) {
	for words, want := range map[string]string{"1 file/day": "1,600,000,000 files", "5 GB/day": "1.6 GB", "5 GiB/day": "1.5 GiB", "5G/day": "1.5 GiB"} {
		limit, err := parseLimit(words)
		require.NoError(t, err)
		assert.Equal(t, want, limit.Amount(1.6e9))
	}
}

func TestABadFileGivesItsLineAndCause(t *testing.T) {
	const users = "default: free\nplans:\n  free: []\nusers:\n"
	for content, want := range map[string]string{
		"":                                            "the file is empty",
		"# default: []\n":                             "the file is empty",
		"plans:\n  free: []\n":                        "line 1: there is no default",
		"default: []\nuser:\n  a: []\n":               `line 2: unknown key "user"`,
		"default: []\ndefault: []\n":                  `line 2: the key "default" is listed twice, first on line 1`,
		"default: []\n---\ndefault: []\n":             "line 2: a second document",
		"default: []\nusers:\n\ta: []\n":              "line 3: a tab is in the indent",
		"default: []\nplans:\n  a: {files: 1}\n":      "line 3: expected a list",
		users + "  a: free\n\tb: free\n":              "line 6: a tab is in the indent",
		"```yaml\ndefault: []\n```\n":                 "line 1: the line is a fence of Markdown",
		"default:\u00a0free\nplans:\n  free: []\n":    "line 1: a no-break or wide space",
		"default：free\nplans:\n  free: []\n":          "line 1: the colon is a wide one",
		users + "  @alice: free\n":                    `line 5: YAML does not let text start with @: put it in quotes, as in "@alice"`,
		users + "  a: [1 file/day, unlimited]\n":      "line 5: unlimited cannot stand beside a limit",
		users + "  a: [(5) GB/day]\n":                 `line 5: "(5) GB/day" is not a limit`,
		users + "  a: [5/day]\n":                      `line 5: "5/day" has no unit`,
		users + "  a: 1.5 files/day\n":                `line 5: "1.5 files/day" is not a whole number`,
		"default: []\nplans:\n a: []\n a: []":         `line 4: the plan "a" is listed twice`,
		"default: [1 file/day\nplans:\n a: []\n":      "line 1: did not find expected ',' or ']'",
		users + "  a: []\n  b: []\n c: []\n  d: []\n": "line 7: did not find expected key",
		users + "  *a: []\n  b: []\n":                 "line 5: ",
		users + "  caf\xe9: []\n  b: []\n":            "line 5: invalid trailing UTF-8",
		"default:\n":                                  "line 1: expected a plan",
		"- default\n":                                 "line 1: expected lines",
		users + "  42: free\n  \"42\": free\n":        `line 6: the user "42" is listed twice, first on line 5`,
		users + "  a: Free\n":                         `line 5: unknown plan "Free"; the plans are ["free"]`,
		users + "  a: null\n":                         `line 5: unknown plan "null"`,
		users + "  a:\n  b: free\n":                   "line 5: expected a plan",
		users + "  a:free\n":                          "line 5: expected lines",
		users + "  a: 5 GiB/day, 1 file/day\n":        `line 5: "5 GiB/day, 1 file/day" is several limits, which go in a list`,
		users + "  \"\": free\n":                      "line 5: invalid argument: the user is empty",
		users + "  [a, b]: free\n":                    "line 5: YAML does not read this user as text",
		users + "  !a b: free\n":                      "line 5: YAML does not read this user as text",
		users + "  a: [{files: 1}]\n":                 "line 5: expected a limit",
		users + "  a: [1,000 files/day]\n":            `line 5: "1" has no unit; inside [ ], a comma`,
		users + "  a: [1.000 files/day]\n":            `line 5: "1.000 files/day" has a mark that may group thousands`,
		users + "  a: [-1 files/day]\n":               `line 5: "-1 files/day" is not a limit`,
		users + "  a: [5 GiB]\n":                      `line 5: "5 GiB" is not a limit`,
		users + "  a: [5 GBit/day]\n":                 `line 5: "5 GBit/day" has an unknown unit`,
		users + "  a: [5 GB/week]\n":                  `line 5: "5 GB/week" has an unknown period`,
		users + "  a: [5 GB/0 days]\n":                `line 5: "5 GB/0 days" needs 1 to 3660 days`,
		users + "  a:\n  - 8 EiB/day\n":               `line 6: "8 EiB/day" does not fit`,
		users + "  a: [5 GB/33 days]\n":               `line 5: "5 GB/33 days" looks back further than the store's TTL, which is 32 days: raise it to 33 days`,
	} {
		_, err := load(t, content)
		assert.ErrorContains(t, err, "limits.yaml: "+want, content)
	}
}

func TestAMonthIsRefusedOnTheDefaultTTL(t *testing.T) {
	_, err := Load("testdata/limits.yaml", quota.DefaultTTL)
	require.ErrorIs(t, err, ErrShortTTL)
	assert.ErrorContains(t, err, `line 4: "1 TiB/month" looks back further than the store's TTL, which is 30 days: raise it to 32 days`)
}

func TestAClientAcceptsTheShortestTTLThatLoadDoes(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	require.NoError(t, err)
	for words, ttl := range map[string]time.Duration{"1 file/day": day, "1 file/30 days": 30 * day, "1 file/month": longestMonth} {
		path := write(t, filepath.Join(t.TempDir(), "limits.yaml"), "default: ["+words+"]")
		_, err := Load(path, ttl-1)
		require.ErrorIs(t, err, ErrShortTTL)
		f, err := Load(path, ttl)
		require.NoError(t, err)
		store, err := memstore.New(&memstore.Options{TTL: ttl})
		require.NoError(t, err)
		client, err := quota.New(store, &quota.Options{Location: berlin, Limits: f.Limits})
		require.NoError(t, err)
		_, err = client.Remaining(t.Context(), "u")
		assert.NoError(t, err, words)
		assert.NoError(t, client.Close())
	}
}

// logLines hands each record of a logger to the test.
type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestWatchKeepsTheLastGoodLimitsLoudly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, err := load(t, "default: [1 file/day]")
		require.NoError(t, err)
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		logged := make(logLines, 100)
		go f.Watch(ctx, slog.New(slog.NewTextHandler(logged, nil)))
		time.Sleep(pollEvery / 2)
		after := func(d time.Duration, files int64, logs ...string) {
			t.Helper()
			time.Sleep(d)
			assert.Equal(t, quota.MaxFiles(files), limitsOf(t, f, "u")[0])
			require.Len(t, logged, len(logs))
			for _, want := range logs {
				assert.Regexp(t, want, <-logged)
			}
		}
		after(time.Minute, 1)

		write(t, f.path, "default: [9 files/day]\n") // the writer has more to come
		after(time.Second, 1)
		write(t, f.path, "default: [9 files/day]\nusers: {u: [2 files/day]}")
		after(2*time.Second, 2, "INFO.*reloaded")

		write(t, f.path, "default: gold")
		after(2*time.Second, 2, "ERROR.*line 1: unknown plan")
		after(2*time.Minute, 2, "ERROR", "ERROR")
		require.NoError(t, os.Remove(f.path))
		after(2*time.Second, 2, "ERROR.*read the limits")
		assert.ErrorIs(t, f.Err(), fs.ErrNotExist)

		require.NoError(t, os.Symlink(write(t, f.path+".new", "default: [3 files/day]"), f.path))
		after(2*time.Second, 3, "INFO.*reloaded")
		assert.NoError(t, f.Err())

		write(t, f.path, "default: [3 files/day, 1.000 GB/day]")
		after(2*time.Second, 3, "INFO.*reloaded", "WARN.*is read as 1.0 GB")
	})
}
