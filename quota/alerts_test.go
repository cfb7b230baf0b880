package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota/internal/testing/redistest"
)

const alertsFile = "../deploy/alerts.yml"

// A patient is a healthy consumer in the mode both, with a proxy before its Redis.
type patient struct {
	*site
	redis  *redistest.Server
	proxy  *redistest.Proxy
	mirror string
}

func newPatient(t *testing.T) patient {
	p := patient{site: newSite(t), redis: redistest.Start(t)}
	p.proxy = redistest.StartProxy(p.redis)
	p.mirror = "redis://" + p.proxy.Addr + "?retry_for=0"
	p.consume("--mirror", p.mirror, "--table", "files", "--id-window", "1s")
	p.upload(1, 1)
	p.awaitSync()
	p.await("quota_ingest_kafka_partitions 1", p.scrape)
	return p
}

// A fault returns a pattern that the metrics match once they show it.
var faults = []struct {
	alert, name string
	cause       func(patient) (shows string)
}{
	{"QuotaStoreDown", "Redis is frozen", func(p patient) string {
		p.enter("redis-only")
		p.redis.Hang()
		p.t.Cleanup(p.redis.Resume)
		return "quota_store_up 0"
	}},
	{"QuotaNoPartitions", "the broker is frozen", func(p patient) string {
		p.broker.Control(func(kmsg.Request) (kmsg.Response, error, bool) {
			<-p.t.Context().Done()
			return nil, nil, false
		})
		return "quota_ingest_kafka_partitions 0"
	}},
	{"QuotaNoPartitions", "another consumer has the only partition", func(p patient) string {
		p.consume("--store", p.leveldb("spare"))
		p.await("consuming from kafka(?s).*consuming from kafka", p.logged)
		return "quota_ingest_kafka_partitions 0"
	}},
	{"QuotaBehind", "the connector stopped an hour ago", func(p patient) string {
		p.send(fmt.Sprintf(`{"database":"media","table":"heartbeat","type":"update","ts":%d,"data":{"id":1}}`, time.Now().Unix()))
		p.clock.Advance(time.Now().Add(time.Hour).Sub(p.clock.Now()))
		return `quota_ingest_delay_seconds 3[56]\d\d`
	}},
	{"QuotaRejects", "a message is not JSON", func(p patient) string {
		p.send("poison")
		return "quota_ingest_rejected_total 1"
	}},
	{"QuotaOutcomeUnknown", "a killed consumer has left a claim", func(p patient) string {
		p.enter("redis-only")
		p.redis.Do("set", "{u}:e:doubted", "?", "ex", 3600)
		p.send(`{"user":"u","day":"2026-02-27","bytes":1,"id":"doubted"}`)
		return "quota_ingest_unknown_total 1"
	}},
	{"QuotaMessagesLost", "Redis is emptied after the id window", func(p patient) string {
		p.enter("redis-only")
		p.redis.Do("flushall")
		return "quota_ingest_lost_total 1"
	}},
	{"QuotaMirrorUnsure", "Redis is corrected while it lacks a write", func(p patient) string {
		p.proxy.SetDown(true)
		p.upload(1, 2)
		p.await(`event="missed"} 1`, p.scrape) // A write that is still queued would get through later.
		p.ok("reconcile", p.file("truth.csv", countersHeader+"ann,2026-02-28,5,5\n"), "--apply", "--store", "redis://"+p.redis.Addr)
		p.proxy.SetDown(false)
		return "quota_mirror_unsure_total 1"
	}},
	{"QuotaMirrorDown", "the following Redis is away", func(p patient) string {
		p.proxy.SetDown(true)
		p.upload(1, 2)
		return "quota_mirror_follower_down 1"
	}},
	{"QuotaMirrorUnsynced", "the sync meets counts of unknown origin", func(p patient) string {
		other := "redis://" + redistest.Start(p.t).Addr
		p.ok("add", "ann", "--files=7", "--at=2026-02-28T10:00:00Z", "--store", other)
		p.stop()
		p.consume("--mirror", other)
		p.await(`"sync_state": "failed"`, p.status)
		return "quota_mirror_unsynced 1"
	}},
	{"QuotaStoresDiffer", "another program changes a counter", func(p patient) string {
		p.redis.Do("hincrby", "{ann}_20260228", "RealTimeFileNum", 5)
		p.await(`"mismatches": [1-9]`, func() string {
			p.send(`{"user":"ann","day":"2026-02-28","bytes":1}`)
			return p.status()
		})
		return `event="mismatch"} [1-9]`
	}},
	{"QuotaLeaderStale", "a restart gives the lead to a Redis that is behind", func(p patient) string {
		p.enter("leveldb-only")
		p.upload(1, 2)
		p.stop()
		p.consume("--mirror", p.mirror, "--mode", "redis-only", "--force-mode")
		return "quota_mirror_stale 1"
	}},
}

func TestEachAlertFiresForItsFault(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("this test needs promtool: run .ci/deploy")
	}
	for _, fault := range faults {
		t.Run(fault.name, func(t *testing.T) {
			t.Parallel()
			p := newPatient(t)
			healthy := p.scrape()
			shows := fault.cause(p)
			var sick string
			p.await(shows, func() string {
				sick = p.scrape()
				return sick
			})
			checkFiring(p.cli, healthy, sick, fault.alert)
		})
	}
}

// checkFiring has promtool see one page of metrics for 40 minutes, and then another.
func checkFiring(c *cli, healthy, sick, alert string) {
	type object = map[string]any
	before, after := samplesOf(healthy), samplesOf(sick)
	all := maps.Clone(before)
	maps.Copy(all, after)
	var series []object
	for name := range all {
		series = append(series, object{"series": name, "values": repeated(before[name]) + " " + repeated(after[name])})
	}
	rules, err := filepath.Abs(alertsFile)
	require.NoError(c.t, err)
	test, err := json.Marshal(object{"rule_files": []string{rules}, "tests": []object{{
		"interval": "1m", "input_series": series,
		"promql_expr_test": []object{
			{"eval_time": "40m", "expr": "ALERTS"},
			{"eval_time": "80m", "expr": fmt.Sprintf(`count(ALERTS{alertstate="firing",alertname=%q})`, alert), "exp_samples": []object{{"labels": "{}", "value": 1}}},
		},
	}}})
	require.NoError(c.t, err)
	output, err := exec.CommandContext(c.t.Context(), "promtool", "test", "rules", c.file("test.yml", string(test))).CombinedOutput()
	assert.NoError(c.t, err, "%s", output)
}

// samplesOf leaves out the start of the process, as promtool's clock begins in 1970.
func samplesOf(page string) map[string]string {
	samples := map[string]string{}
	for _, sample := range regexp.MustCompile(`(?m)^(quota_\S+) (\S+)$`).FindAllStringSubmatch(page, -1) {
		samples[sample[1]] = sample[2]
	}
	return samples
}

func repeated(value string) string {
	if value == "" {
		return "stale _x40"
	}
	return value + "+0x40"
}

func TestTheAlertsNameOnlySeriesThatAreServed(t *testing.T) {
	t.Parallel()
	rules, s := readText(t, alertsFile), newSite(t)
	s.consume("--mirror", "memory:")
	names := regexp.MustCompile(`\b(quota|process)_[a-z_]+(\{[^}]*\})?`).FindAllString(rules, -1)
	require.NotEmpty(t, names)
	for _, name := range names {
		s.await("\n"+regexp.QuoteMeta(name)+" ", s.scrape)
	}

	tested := []string{"QuotaDown"} // Its series is Prometheus's own, so alerts_test.yml has it.
	for _, fault := range faults {
		tested = append(tested, fault.alert)
	}
	for _, rule := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		assert.True(t, slices.Contains(tested, rule[1]), "no fault is caused for %s", rule[1])
		assert.Contains(t, readText(t, "../docs/deploy.md"), "`"+rule[1]+"`")
	}
}

func TestTheUnitsGiveFlagsThatExist(t *testing.T) {
	settings := map[string]string{}
	for _, line := range regexp.MustCompile(`(?m)^(\w+)=(.*)$`).FindAllStringSubmatch(readText(t, "../deploy/quota.env"), -1) {
		settings[line[1]] = line[2]
	}
	for _, name := range []string{"ingest", "reconcile"} {
		unit := strings.ReplaceAll(readText(t, "../deploy/quota-"+name+".service"), "\\\n", "")
		line := regexp.MustCompile(`ExecStart=\S+ (.*)`).FindStringSubmatch(unit)[1]
		a := newApp(system{})
		a.began = time.Now()
		cmd, args, err := a.rootCommand().Find(strings.Fields(os.Expand(line, func(name string) string { return settings[name] })))
		require.NoError(t, err)
		assert.Equal(t, name, cmd.Name())
		require.NoError(t, cmd.ParseFlags(args))
		assert.Len(t, cmd.Flags().Args(), 1, "the source")
	}
	_, err := parseURL("QUOTA_STORE", settings["QUOTA_STORE"])
	assert.NoError(t, err)
}
