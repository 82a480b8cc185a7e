- name: Make a private folder for the sender
  ansible.builtin.tempfile: {state: directory, prefix: shiftcast-job-}
  register: sender_job
  changed_when: false

- name: Copy the sender's job script
  ansible.builtin.copy: {src: job.sh, dest: "{{ sender_job.path }}/job.sh", mode: "0600"}
  changed_when: false

- name: Launch the sender
  ansible.builtin.command:
    argv: >-
      {{ ['sh', sender_job.path ~ '/job.sh', 'start', shiftcast_send_command | default('shiftcast'), 'send', source_path]
         + patience + shiftcast_send_args | default([]) }}
    expand_argument_vars: false
  changed_when: false

- name: Wait for the ticket
  ansible.builtin.command:
    argv: [sh, "{{ sender_job.path }}/job.sh", ticket]
  register: ticket
  changed_when: false
  no_log: true

- name: Show why there is no ticket
  ansible.builtin.command:
    argv: [sh, "{{ sender_job.path }}/job.sh", result]
  when: ticket.stdout == ""
  changed_when: false
