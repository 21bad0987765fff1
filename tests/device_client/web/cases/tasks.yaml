- name: readings wait until the module says where it stands
  steps:
    - {at: 0, moved: [a], expect: any}
    - {at: 0, up: a, expect: any}
    - {at: 0.1, sample: 7}
    - at: 0.2
      propose: {from: a, term: 1, revision: 1, modules: {m: a/1}}
      expect:
        - Event: {kind: deployed, data: {pdt_ms: 200}}
        - ack: {source: m, received: 0}
        - data: {target: m, hello: true, items: []}
        - accept: {revision: 1}
    - {at: 0.25, ack: {target: m, received: 0}, expect: [data: {first: 0, items: [7], hello: false}]}

- name: a result is delivered once, with its latency from when the reading was due
  running: true
  steps:
    - {at: 1, sample: 7, expect: [data: {first: 0, items: [7]}]}
    - at: 1.02
      data: {source: m, first: 0, items: [70]}
      expect: [TaskDone: {seq: 0, t: 1, latency_ms: 20, value: {m: 70}, controller: a, energy_j: 0.00606}]
    - {at: 1.03, data: {source: m, first: 0, items: [70]}}
    - {at: 1.04, ack: {target: m, received: 1, durable: 1}}
    - {at: 1.4, expect: [ack: {received: 1, consumed: 1, durable: 1}]}

- name: a result that comes early waits, and the missing one is asked for
  running: true
  steps:
    - {at: 1, sample: 7, expect: any}
    - {at: 1, sample: 8, expect: any}
    - {at: 1.1, data: {source: m, first: 1, items: [80]}, expect: [ack: {received: 0, resend: true}]}
    - {at: 1.2, data: {source: m, first: 0, items: [70]}, expect: [TaskDone: {seq: 0}, TaskDone: {seq: 1}]}

- name: silence draws a probe, and a lost reading is sent again on request
  running: true
  steps:
    - {at: 1, sample: 7, expect: any}
    - {at: 1.35}
    - {at: 1.7, expect: [data: {first: 1, items: [], head: 1}]}
    - {at: 1.75, ack: {target: m, received: 0, resend: true}, expect: [data: {first: 0, items: [7]}]}

- name: a restored module gets what its checkpoint lacks, and its old copy is fenced off
  running: true
  steps:
    - {at: 1, sample: 7, expect: any}
    - {at: 1, sample: 8, expect: any}
    - {at: 1.01, ack: {target: m, received: 2, durable: 1}}
    - {at: 1.02, propose: {from: a, term: 1, revision: 2, modules: {m: b/5}}, expect: any}
    - {at: 1.03, ack: {target: m, epoch: 5, received: 1}, expect: [data: {to: b, first: 1, items: [8]}]}
    - {at: 1.04, data: {source: m, epoch: 1, first: 0, items: [0]}}
    - {at: 1.05, data: {source: m, epoch: 5, first: 0, items: [70]}, expect: [TaskDone: {value: {m: 70}}]}

- name: during a move both copies are fed, and the first result wins
  running: true
  steps:
    - {at: 1, propose: {from: a, term: 1, revision: 2, modules: {m: a/1 > b/2}}, expect: any}
    - {at: 1.01, ack: {target: m, epoch: 2, received: 0}, expect: [data: {to: b, items: []}]}
    - {at: 1.02, sample: 7, expect: [data: {to: a, items: [7]}, data: {to: b, items: [7]}]}
    - {at: 1.03, data: {source: m, epoch: 2, first: 0, items: [70]}, expect: [TaskDone: {seq: 0}]}
    - {at: 1.04, data: {source: m, epoch: 1, first: 0, items: [70]}}

- name: a task in which a module failed is counted as lost
  running: true
  steps:
    - {at: 1, sample: 7, expect: any}
    - {at: 1, sample: 8, expect: any}
    - at: 1.1
      data: {source: m, first: 0, gap: 1, items: [80]}
      expect: [TasksLost: {seq: 0, count: 1, cause: failed}, TaskDone: {seq: 1}]

- name: a full buffer refuses the newest readings, and counts them
  running: true
  limits: {buffer_tasks: 1}
  steps:
    - {at: 1, sample: 7, expect: any}
    - {at: 1.01, sample: 8, expect: [Event: {kind: tasks-dropped}, data: {first: 1, gap: 1, items: []}]}
    - {at: 1.02, sample: 9, expect: [data: {first: 2, gap: 1, items: []}]}
    - {at: 1.03, ack: {target: m, received: 3, durable: 3}}
    - {at: 1.04, sample: 10, expect: [TasksLost: {seq: 1, count: 2, cause: buffer}, data: {first: 3, items: [10]}]}

- name: a result waits for each of the actuator's predecessors
  running: true
  app: fork
  steps:
    - {at: 1, sample: 7, expect: [data: {target: m}, data: {target: n}]}
    - {at: 1.1, data: {source: n, first: 0, items: [71]}}
    - {at: 1.2, data: {source: m, first: 0, items: [70]}, expect: [TaskDone: {value: {m: 70, n: 71}}]}

- name: a reading that the device took late has waited in a queue, not on a link
  running: true
  steps:
    - {at: 1.25, sample: 7, due: 1, expect: any}
    - {at: 1.5, data: {source: m, first: 0, items: [70]}, expect: [TaskDone: {latency_ms: 500, queue_ms: 250}]}

- name: the walker is told once that a module has lost its state
  running: true
  steps:
    - at: 1
      propose: {from: a, term: 1, revision: 2, modules: {m: a/1}, state_lost: [m]}
      expect: [Event: {kind: results-inexact, level: error}, accept: {revision: 2}]
    - at: 1.01
      propose: {from: a, term: 1, revision: 3, modules: {m: a/1}, state_lost: [m]}
      expect: [accept: {revision: 3}]
