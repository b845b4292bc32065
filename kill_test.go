package fluidkv

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
)

const (
	killVariable = "FLUIDKV_TEST_VICTIM"
	killWriters  = 8
)

// A victim is a process that writes until it is killed. On its output it gives the byte
// killWriters before it opens the store, and then a writer's number after each of its writes.
type victim struct {
	Dir        string
	Media      Media
	Durability Durability
	Seed       uint64
	Done       [killWriters]int64 // the writes that the store holds already
}

func (v *victim) run() error {
	histories := make([]*history, killWriters)
	for i := range histories {
		histories[i] = newHistory(v.Seed, i)
		for range v.Done[i] {
			histories[i].next()
		}
	}
	if _, err := os.Stdout.Write([]byte{killWriters}); err != nil {
		return err
	}
	db, err := open(v.Dir, &Options{Media: v.Media, Durability: v.Durability, MemoryBudget: leastBudget}, tiny(false))
	if err != nil {
		return err
	}
	failed := make(chan error, killWriters)
	for i, h := range histories {
		go func() {
			var err error
			for err == nil {
				if err = h.write(db, 1); err == nil {
					_, err = os.Stdout.Write([]byte{byte(i)})
				}
			}
			failed <- err
		}()
	}
	return <-failed
}

// kill runs v until about this many writes have returned, and returns how many did in the end.
func (v *victim) kill(t *testing.T, after int) (returned [killWriters]int64) {
	task, err := json.Marshal(v)
	must(t, err)
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.Stderr = append(os.Environ(), killVariable+"="+string(task)), os.Stderr
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	var said []byte
	for out := bufio.NewReader(pipe); ; {
		b, err := out.ReadByte()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		if b > killWriters || len(said) > 0 {
			said = append(said, b)
			continue
		} else if b < killWriters {
			returned[b]++
		}
		if after--; after == -1 {
			must(t, cmd.Process.Kill())
		}
	}
	if err := cmd.Wait(); after >= 0 || len(said) > 0 {
		t.Fatalf("the writer ended by itself: %v\n%s", err, said)
	}
	return returned
}

func TestKillLosesNoAcknowledgedWrite(t *testing.T) {
	if task := os.Getenv(killVariable); task != "" {
		var v victim
		must(t, json.Unmarshal([]byte(task), &v))
		t.Fatal(v.run())
	}
	seed := faultSeed(t)
	random := rand.New(rand.NewPCG(seed, 0))
	const killsPerStore = 5
	for store := range uint64(scaled(sized(20), 200) / killsPerStore) {
		v := victim{Dir: fastDir(t), Media: []Media{MediaFile, MediaEmulatedPM}[store%2], Durability: Durability(store / 2 % 2), Seed: seed + store}
		var histories [killWriters]*history
		for i := range histories {
			histories[i] = newHistory(v.Seed, i)
		}
		for kill := range killsPerStore {
			// Some kills come during Open. A read-only look leaves the recovery to the next victim.
			returned := v.kill(t, max(random.IntN(600)-100, 0))
			db, err := open(v.Dir, &Options{ReadOnly: kill > 0 && random.IntN(3) > 0}, tiny(true))
			must(t, err)
			for i, h := range histories {
				least := v.Done[i] + returned[i]
				for h.started.Load() <= least {
					h.next()
				}
				v.Done[i], err = h.locate(db, window{least, least + 1})
				must(t, err)
			}
			must(t, errors.Join(db.Check(context.Background()), db.Close()))
		}
		must(t, os.RemoveAll(v.Dir))
	}
}
